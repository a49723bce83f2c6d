"""Verdicts in extreme and in mixed units, and runs that must end once they have their answer."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sparse
import sympy as sp
from scipy.sparse.csgraph import laplacian
from solvers.families import (
    CUBIC,
    LIKELIHOOD,
    MEAN,
    MODES,
    PAIR,
    SQUARES,
    SUBSPACE,
    G,
    P,
    S,
    Y,
    definite,
    g,
    padded,
    relative,
    y,
)
from support import RAYLEIGH, A, n, poisson, poisson_eigenvalues

import riemann_symbolic as rs

NEAREST = rs.Problem(cost=rs.norm(P - S) ** 2)
GAUSSIAN = rs.Problem(cost=rs.logdet(P) + sp.Trace(P**-1 * (S + (y - g) * (y - g).T)))
INVARIANT = rs.Problem(field=A * Y)
DECAYING = rs.Problem(cost=rs.sum(sp.HadamardPower(y, -2)))
RANK_ONE = rs.Problem(cost=rs.norm(y * y.T - S) ** 2)
COUNTS = rs.Problem(cost=rs.sum((G * y).applyfunc(sp.exp)) - rs.inner(g, G * y))


def rotated(values, seed=0):
    basis = la.qr(np.random.default_rng(seed).standard_normal((len(values), len(values))))[0]
    matrix = basis * values @ basis.T
    return (matrix + matrix.T) / 2


@pytest.mark.parametrize("unit", [1e30, 1e-26, 1e-30])
def test_a_mean_in_small_units(unit):
    data = np.array([np.diag([9.0, 1]), np.diag([1.0, 4])]) * unit
    result = rs.minimize(MEAN.bind(C=data, c=1), data.mean(axis=0))
    assert result.success
    np.testing.assert_allclose(result.x / unit, np.diag([3.0, 2]), atol=1e-12)


@pytest.mark.parametrize("small", [1e-7, 1e-25])
def test_a_mean_in_mixed_units(small):
    samples = np.random.default_rng(0).standard_normal((2, 12, 100))
    data, scale = samples @ samples.mT / 100, np.outer(*[np.repeat([small, 1.0], 6)] * 2)
    result = rs.minimize(MEAN.bind(C=data * scale, c=1), data.mean(axis=0) * scale)
    assert result.success
    assert relative(result.x / scale, data[0] @ la.sqrtm(la.solve(data[0], data[1]))) < 1e-12


@pytest.mark.parametrize("solver", [rs.minimize, rs.find_zero])
@pytest.mark.parametrize("units", [[1e-13] * 6, [1e15] * 6, [1e-15, 1e-7, 1, 1, 1e4, 1e15]])
def test_a_random_start_finds_the_units_of_each_row(units, solver):
    truth, scale = definite(np.random.default_rng(0), 6), np.outer(units, units)
    result = solver(LIKELIHOOD.bind(S=truth * scale, c=1), seed=0)
    assert result.success and result.nit < 25
    assert relative(result.x / scale, truth) < 1e-12


@pytest.mark.parametrize("decades", [3, 15])
@pytest.mark.parametrize("seed", range(3))
def test_a_start_in_other_units_than_the_data(seed, decades):
    rng = np.random.default_rng(seed)
    scale = np.outer(*[10 ** rng.uniform(-decades, decades, 8)] * 2)
    truth = definite(rng, 8)
    result = rs.minimize(LIKELIHOOD.bind(S=truth * scale, c=1), np.eye(8))
    assert result.success
    assert relative(result.x / scale, truth) < 1e-12


@pytest.mark.parametrize("condition", [1e6, 1e7, 1e8, 1e11, 1e12, 1e14])
def test_digits_that_no_scaling_saves_are_reported_as_lost(condition):
    truth = rotated(np.geomspace(1, condition, 6))
    result = rs.minimize(LIKELIHOOD.bind(S=truth, c=1), 2 * truth)
    assert result.success or ("Accuracy is lost" in result.message and condition >= 1e8)
    assert not result.success or np.abs(la.eigvalsh(result.x - truth, truth)).max() < 1e-6


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
@pytest.mark.parametrize("matrix", [np.diag([1.0, -1]), rotated([1.0, 2, -1])])
def test_a_minimum_on_the_boundary_of_the_cone_is_no_success(matrix, unit):
    assert not rs.minimize(NEAREST.bind(S=matrix * unit), seed=0).success


@pytest.mark.parametrize("size", [1e-60, 1e-33, 1e33, 1e50])
@pytest.mark.parametrize("start", [0.0, 1.0, None])
@pytest.mark.parametrize("solver", [rs.minimize, rs.find_zero])
def test_a_solution_far_from_the_scale_of_its_start(solver, start, size):
    matrix, truth = poisson(5, 1).toarray(), np.arange(1.0, 6)
    model = SQUARES.bind(J=matrix, b=matrix @ truth * size)
    result = solver(model, None if start is None else np.full(5, start), seed=0)
    assert result.success
    np.testing.assert_allclose(result.x / size, truth, rtol=1e-11)


@pytest.mark.parametrize("unit", [1e-30, 1e3, 1e30])
def test_a_random_start_stays_in_the_range_of_an_exponential(unit):
    matrix, counts = poisson(5, 1).toarray(), np.arange(1.0, 6)
    result = rs.minimize(COUNTS.bind(G=matrix * unit, g=counts), seed=0)
    assert result.success and result.nit < 40
    np.testing.assert_allclose(matrix @ result.x * unit, np.log(counts), atol=1e-11)


@pytest.mark.parametrize("unit", [1e-60, 1e-30, 1, 1e30])
@pytest.mark.parametrize("start", [0.0, 1e-25, 1.0, None])
def test_a_saddle_at_the_origin_is_left_in_any_units(start, unit):
    result = rs.minimize(
        RANK_ONE.bind(S=rotated([2.0, -1, -3]) * unit), None if start is None else np.full(3, start), seed=0
    )
    assert result.success
    assert result.x @ result.x == pytest.approx(2 * unit, rel=1e-10, abs=0)


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_a_point_that_swamps_the_data_is_no_success(unit):
    """The equations contradict each other, but by less than the rounding error of this start."""
    model = CUBIC.bind(G=np.array([[0.1, -0.3], [-0.1, 0.3]]), g=[unit, unit], c=0)
    assert not rs.find_zero(model, np.array([3e17, 1e17]) * unit).success


@pytest.mark.parametrize("unit", [1e-30, 1e-6, 1e6, 1e30])
@pytest.mark.parametrize("from_zero", [False, True])
def test_a_mean_and_a_covariance_together(unit, from_zero):
    rng, seen = np.random.default_rng(0), []
    spread, centre = definite(rng, 4), rng.standard_normal(4)
    model = GAUSSIAN.bind(S=spread * unit**2, g=centre * unit)
    start = {"P": np.eye(4) * unit**2, "y": np.zeros(4)} if from_zero else None
    result = rs.minimize(model, start, seed=0, callback=seen.append)
    assert result.success
    assert relative(result.x["y"] / unit, centre) + relative(result.x["P"] / unit**2, spread) < 1e-10
    # Whatever units the run works in, it reports the user's.
    field = model.field(first := seen[0].x)
    assert seen[0].fun == pytest.approx(model.cost(first))
    assert seen[0].residual_norm == pytest.approx(model.manifold.inner(first, field, field) ** 0.5)


@pytest.mark.parametrize("weight", [1e-30, 1e-12, 1e12, 1e30])
def test_each_variable_of_a_product_gets_its_digits(weight):
    line, truth = poisson(40, 1), np.ones(30)
    data = {"A": line, "K": weight * poisson(30, 1), "J": np.zeros((30, 40))}
    result = rs.minimize(PAIR.bind(**data), {"x": np.eye(40)[0], "z": truth})
    assert result.success and np.abs(result.x["z"]).max() < 1e-10
    wave = np.sin(np.pi * np.arange(1, 41) / 41)
    assert relative(np.abs(result.x["x"]), wave / la.norm(wave)) < 1e-8


@pytest.mark.parametrize("decades", [3, 8, 20])
@pytest.mark.parametrize("solver", [rs.minimize, rs.find_zero])
def test_columns_in_different_units_give_no_false_success(solver, decades):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        matrix, values = rng.standard_normal((20, 6)), rng.standard_normal(20)
        units = 10 ** rng.uniform(-decades, decades, 6)
        result = solver(SQUARES.bind(J=matrix * units, b=values), seed=seed, max_iterations=200)
        assert result.success or decades > 3
        assert not result.success or relative(result.x * units, la.lstsq(matrix, values)[0]) < 1e-6


@pytest.mark.parametrize("penalty", [1e20, 1e45])
def test_no_penalty_is_large_enough_to_excuse_the_other_rows(penalty):
    matrix = poisson(100, 1) + sparse.diags_array(np.r_[penalty, np.zeros(99)])
    result = rs.minimize(RAYLEIGH.bind(A=matrix), seed=0)
    assert result.success
    assert result.fun == pytest.approx(poisson_eigenvalues(99, 1)[0], rel=1e-10)


@pytest.mark.parametrize("size", [13, 250])
@pytest.mark.parametrize("decades", [3, 7, 20])
def test_a_mass_matrix_with_rows_in_different_units(size, decades):
    scaling = sparse.diags_array(10 ** np.random.default_rng(0).uniform(-decades, decades, size))
    model = MODES.bind(A=scaling @ poisson(size, 1) @ scaling, B=scaling @ scaling, p=3)
    result = rs.minimize(model, seed=0)
    assert result.success and result.nit < 20
    assert result.fun == pytest.approx(poisson_eigenvalues(size, 1)[:3].sum(), rel=1e-10)


@pytest.mark.parametrize("size", [12, 230])
def test_a_dense_complex_mass_matrix_in_mixed_units_that_the_cost_contains(size):
    H, M = (rs.Parameter(name, (n, n), complex=True, hermitian=True) for name in "HM")
    z = rs.Variable("z", rs.Sphere(n, B=M, complex=True))
    rng = np.random.default_rng(0)
    first, second = (f @ f.conj().T for f in rng.standard_normal((2, size, 6 * size)).view(complex))
    scale = np.outer(*[10 ** rng.uniform(-12, 12, size)] * 2)
    model = rs.Problem(cost=z.adjoint() * (H + M) * z).bind(H=first * scale, M=second * scale)
    result = rs.minimize(model, seed=0)
    assert result.success
    assert result.fun == pytest.approx(la.eigvalsh(first, second)[0] + 1, rel=1e-11)
    assert model.cost(result.x) == pytest.approx(result.fun, rel=1e-11)


@pytest.mark.parametrize("method", ["auto", "damped"])
def test_a_field_on_a_graded_mass_matrix(method):
    """A published method runs in the user's units, where it may fail."""
    for seed in range(10):
        rng = np.random.default_rng(seed)
        units, line = 10 ** rng.uniform(-7, 7, (13, 1)), poisson(13, 1).toarray()
        guess = la.orth(la.eigh(line)[1][:, :3] + 0.01 * rng.standard_normal((13, 3)))
        model = INVARIANT.bind(A=line * (units * units.T), B=np.diag(units[:, 0] ** 2), p=3)
        result = rs.find_zero(model, guess / units, method=method, max_iterations=50)
        basis = result.x * units
        assert result.success or method != "auto"
        assert not result.success or la.norm(line @ basis - basis @ (basis.T @ line @ basis)) < 1e-6


def test_isolated_nodes():
    path = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(15, 15))
    model = RAYLEIGH.bind(
        A=laplacian(sparse.block_diag([sparse.kronsum(path, path), sparse.csr_array((2, 2))]))
    )
    for seed in range(20):
        result = rs.minimize(model, seed=seed)
        assert result.success and result.nit < 15 and abs(result.fun) < 1e-14


@pytest.mark.parametrize("size", [30, 300])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_null_vectors_that_lie_in_empty_rows_alone(size, count):
    matrix = padded(poisson(size, 1).toarray() + np.eye(size), 2, 2)
    result = rs.minimize(SUBSPACE.bind(A=matrix, p=count), seed=0)
    assert result.success and result.nit < 20
    assert result.fun == pytest.approx(la.eigvalsh(matrix)[:count].sum(), abs=1e-14)


@pytest.mark.parametrize("weight", [1e-25, 1e-15])
def test_a_factorisation_is_shifted_off_a_zero_eigenvalue(weight):
    matrix = padded(laplacian(-poisson(17, 2).toarray()), 1, 1)
    matrix[np.ix_([0, -1], [0, -1])] += weight * np.array([[1, -1], [-1, 1]])
    result = rs.minimize(SUBSPACE.bind(A=matrix, p=3), seed=0, preconditioner="direct", max_iterations=30)
    assert result.success
    assert result.fun == pytest.approx(la.eigvalsh(matrix)[:3].sum(), abs=1e-13)


@pytest.mark.parametrize("solver", [rs.minimize, rs.find_zero])
def test_a_cost_that_decays_at_infinity_is_unbounded(solver):
    model = DECAYING.bind(n=3)
    assert solver(model, [1, 2, 3]).status is rs.Status.UNBOUNDED


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_a_critical_point_of_a_product_in_mixed_units(unit):
    line, coupling = poisson(6, 1).toarray(), np.eye(6) / 4
    response = la.solve(line, coupling)
    vector = la.eigh(line - coupling @ response / 2)[1][:, 2]
    model = PAIR.bind(A=line, K=line / unit**2, J=coupling / unit)
    result = rs.find_zero(model, {"x": vector, "z": 1.1 * unit * response @ vector})
    assert result.success
    assert relative(result.x["z"] / unit, response @ vector) < 1e-9


@pytest.mark.parametrize("solver", [rs.minimize, rs.find_zero])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_continuum_of_solutions_far_from_the_origin(sign, solver):
    """For one sign, the random change that measures the rounding error lies along the continuum."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        column, row = rng.standard_normal(20), rng.uniform(1, 2, 2) * [1, sign]
        start = 1e4 * np.array([row[1], -row[0]]) + rng.standard_normal(2)
        result = solver(SQUARES.bind(J=np.outer(column, row), b=column), start)
        assert result.success and result.nit < 10
        assert row @ result.x == pytest.approx(1, rel=1e-10)


def test_a_singular_zero_beside_regular_ones():
    model = CUBIC.bind(G=np.diag([0.3, 1, 0]), g=[0.7, 0, 0], c=1.1)
    result = rs.find_zero(model, seed=0)
    assert result.success
    np.testing.assert_allclose(0.3 * result.x + 1.1 * result.x**3, [0.7, 0, 0], atol=1e-9)
