import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sparse
import sympy as sp
from support import NONCONSERVATIVE, RAYLEIGH, A, n, p, poisson, poisson_eigenvalues, real_matrix, unit

import riemann_symbolic as rs

y = rs.Variable("y", rs.Euclidean(n))
C, b, c = rs.Parameter("C", (n, n)), rs.Parameter("b", (n, 1)), sp.Symbol("c")
QUARTIC = rs.Problem(cost=rs.inner(y, C * y) / 2 - rs.inner(b, y) + c * rs.sum(sp.HadamardPower(y, 4)))
X = rs.Variable("X", rs.Stiefel(n, p))
TRACE = rs.Problem(cost=sp.Trace(X.T * A * X))


@pytest.mark.parametrize(
    "name, lowest, digits",
    [
        ("bcspwr10.mtx", -3.08680333548087, 11),
        ("1138_bus.mtx.gz", 0.00351686000748, 9),
        ("bcsstk25.mtx", 240.157023, 8),
    ],
)
def test_smallest_eigenvalue_of_real_matrices(name, lowest, digits):
    result = rs.minimize(RAYLEIGH.bind(A=real_matrix(name)), seed=0)
    assert result.success
    assert result.fun == pytest.approx(lowest, rel=10.0**-digits)


def test_a_large_drop_of_the_residual_is_not_mistaken_for_success():
    model = RAYLEIGH.bind(A=real_matrix("bcsstk25.mtx"))
    result = rs.minimize(model, seed=0, preconditioner="jacobi", max_iterations=30)
    assert result.residual_norm < 1e-7 * result.initial_residual_norm
    assert result.fun > 241
    assert result.status is rs.Status.MAX_ITERATIONS


def test_soft_modes_under_a_huge_gap_are_resolved():
    diagonal = np.r_[1.0, 2.0, 3.0, np.linspace(1e15, 2e15, 97)]
    result = rs.minimize(RAYLEIGH.bind(A=sparse.diags_array(diagonal)), seed=0, preconditioner=None)
    assert result.success
    assert result.fun == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize(
    "scale, shift", [(1, 0), (1e12, 0), (1e-12, 0), (1, 1e5), (1, -poisson_eigenvalues(20, 2)[0])]
)
def test_default_tolerance_ignores_scale_and_shift(scale, shift):
    matrix = scale * poisson(20, 2) + shift * sparse.eye_array(400)
    wave = np.sin(np.pi * np.arange(1, 21) / 21)
    result = rs.minimize(RAYLEIGH.bind(A=matrix), seed=0)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), unit(np.outer(wave, wave).ravel()), atol=1e-9)


def test_without_a_preconditioner_memory_is_under_twenty_vectors():
    model = RAYLEIGH.bind(A=poisson(40, 3))
    rs.minimize(model, seed=0, max_iterations=2, preconditioner=None)
    tracemalloc.start()
    result = rs.minimize(model, seed=0, preconditioner=None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.fun == pytest.approx(poisson_eigenvalues(40, 3)[0], rel=1e-12)
    assert peak < 20 * 8 * 40**3


@pytest.mark.parametrize("waves", [(1, 2), (3, 3), (30, 30)])
def test_a_start_at_a_saddle_or_the_maximum_is_left(waves):
    first, second = (np.sin(k * np.pi * np.arange(1, 31) / 31) for k in waves)
    result = rs.minimize(RAYLEIGH.bind(A=poisson(30, 2)), unit(np.outer(first, second).ravel()))
    assert result.history[0].direction == "negative curvature"
    assert result.fun == pytest.approx(poisson_eigenvalues(30, 2)[0], rel=1e-12)


@pytest.mark.parametrize("half", [np.ones(50), np.random.default_rng(0).standard_normal(50)])
def test_a_symmetric_start_does_not_end_at_a_saddle(half):
    block = poisson(50, 1)
    model = RAYLEIGH.bind(A=sparse.block_diag([block + 0.01 * sparse.eye_array(50), block]))
    result = rs.minimize(model, unit(np.r_[half, np.zeros(50)]))
    assert result.fun == pytest.approx(poisson_eigenvalues(50, 1)[0], rel=1e-10)


def test_a_saddle_at_the_origin_is_left():
    result = rs.minimize(QUARTIC.bind(C=np.diag([1.0, -1]), b=np.zeros(2), c=0.25), np.zeros(2))
    np.testing.assert_allclose(np.abs(result.x), [0, 1], atol=1e-9)


@pytest.mark.parametrize("diagonal", [[5.0], [0.0] * 4, [2.0] * 4, [1.0, 1, 1, 2], [0.0, 1, 2]])
def test_degenerate_matrices(diagonal):
    result = rs.minimize(RAYLEIGH.bind(A=sparse.diags_array(diagonal)), seed=0)
    assert result.success
    assert result.fun == pytest.approx(min(diagonal), abs=1e-13)


def test_a_start_that_is_the_solution_takes_no_step():
    model = RAYLEIGH.bind(A=poisson(15, 2))
    again = rs.minimize(model, rs.minimize(model, seed=0))
    assert (again.success, again.nit) == (True, 0)


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_euclidean_solutions_of_any_size(size, start):
    matrix, right_side = poisson(6, 1).toarray(), size * np.arange(6.0)
    result = rs.minimize(QUARTIC.bind(C=matrix, b=right_side, c=0), np.full(6, start))
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.solve(matrix, right_side), rtol=1e-10)


@pytest.mark.parametrize("quadratic, quartic", [(1, 0), (0, 1)])
def test_a_minimum_at_the_origin(quadratic, quartic):
    result = rs.minimize(
        QUARTIC.bind(C=quadratic * poisson(3, 1).toarray(), b=np.zeros(3), c=quartic), seed=0
    )
    assert result.success
    assert np.abs(result.x).max() < 1e-8


@pytest.mark.parametrize(
    "matrix, right_side",
    [([[1, 0], [0, -1]], [0, 0]), ([[0, 0], [0, 0]], [1, 0]), ([[1, -1], [-1, 1]], [1, 0])],
)
def test_an_unbounded_cost_is_reported(matrix, right_side):
    result = rs.minimize(QUARTIC.bind(C=matrix, b=right_side, c=0), seed=0)
    assert result.status is rs.Status.UNBOUNDED
    assert "unbounded" in result.message


def test_non_finite_start_is_reported_and_a_domain_is_respected():
    model = rs.Problem(cost=rs.sum(y) - rs.sum(y.applyfunc(sp.log))).bind(n=3)
    assert rs.minimize(model, [1, -1, 1]).status is rs.Status.NON_FINITE
    np.testing.assert_allclose(rs.minimize(model, [50, 1e-3, 7]).x, 1, rtol=1e-9)


def test_a_tolerance_below_rounding_ends_quickly_and_honestly():
    result = rs.minimize(RAYLEIGH.bind(A=poisson(20, 2)), seed=0, tol=1e-25)
    assert result.status is rs.Status.STEP_TOO_SMALL
    assert "rounding" in result.message
    assert result.nit < 40
    assert result.fun == pytest.approx(poisson_eigenvalues(20, 2)[0], rel=1e-12)


def test_memory_kept_from_another_model_sees_the_new_data():
    rng = np.random.default_rng(0)
    for _ in range(3):
        matrix = poisson(30, 1) + sparse.diags_array(rng.random(30))
        result = rs.minimize(RAYLEIGH.bind(A=matrix), seed=0)
        assert result.fun == pytest.approx(np.linalg.eigvalsh(matrix.toarray())[0], rel=1e-12)


def test_history_limits_and_repeatability():
    model = RAYLEIGH.bind(A=poisson(60, 2))
    result = rs.minimize(model, seed=3, tol=1e-9)
    assert result.residual_norm == pytest.approx(np.linalg.norm(model.field(result.x)), abs=1e-14)
    assert result.residual_norm <= 1e-9
    assert len(result.history) == result.nit
    assert 0 < sum(step.inner_iterations for step in result.history) <= result.nmatvec
    assert np.diff([step.fun for step in result.history]).max() < 1e-15
    assert rs.minimize(model, seed=3, tol=1e-9).history == result.history
    assert rs.minimize(model, seed=3, max_iterations=2).status is rs.Status.MAX_ITERATIONS
    assert rs.minimize(model, seed=3, max_time=0).status is rs.Status.MAX_TIME


@pytest.mark.parametrize("side, columns", [(60, 8), (2, 4), (10, 2)])
def test_lowest_eigenvalues_on_stiefel(side, columns):
    """The Hessian is singular: any basis of the subspace will do, and 10² has a tie at the cut."""
    result = rs.minimize(TRACE.bind(A=poisson(side, 2), p=columns), seed=0)
    assert result.success
    found = np.linalg.eigvalsh(result.x.T @ poisson(side, 2) @ result.x)
    np.testing.assert_allclose(found, poisson_eigenvalues(side, 2)[:columns], rtol=1e-10)


@pytest.mark.parametrize(
    "options, culprit",
    [
        ({"tol": -1}, "tol"),
        ({"tol": float("nan")}, "tol"),
        ({"max_iterations": 1.5}, "max_iterations"),
        ({"retraction": "qr"}, "projection"),
        ({"preconditioner": "ilu"}, "jacobi"),
        ({"preconditioner": np.eye(3)}, "shape"),
        ({"x0": np.ones(4)}, "not on the manifold"),
        ({"x0": np.ones(3)}, "shape"),
        ({"x0": np.full(4, np.nan)}, "NaN"),
    ],
)
def test_misuse_is_named(options, culprit):
    with pytest.raises(ValueError, match=culprit):
        rs.minimize(RAYLEIGH.bind(A=poisson(2, 2)), **options)


def test_only_a_bound_cost_can_be_minimized():
    with pytest.raises(TypeError, match="bind"):
        rs.minimize(RAYLEIGH)
    with pytest.raises(ValueError, match="find_zero"):
        rs.minimize(NONCONSERVATIVE.bind(Q=poisson(2, 1), target=[1, 0]))
