import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sparse
import sympy as sp
from support import A, data_file, m, n, p, poisson, real_matrix

import riemann_symbolic as rs

U, V = rs.Variable("U", rs.Stiefel(m, p)), rs.Variable("V", rs.Stiefel(n, p))
R, w = rs.Parameter("R", (m, n), sparse=True), rs.Parameter("w", (p, 1))
SVD = rs.Problem(cost=-sp.Trace(U.T * R * V * rs.diag(w)))
P = rs.Variable("P", rs.SPD(n))
F1 = rs.Problem(cost=rs.logdet(P) + sp.Trace(P**-1))
F2 = rs.Problem(cost=sp.log(sp.det(P)) - sp.Trace(P))
C, D = (rs.Parameter(name, (n, n), symmetric=True) for name in "CD")
SPD_STARTS = [
    poisson(5, 2).toarray(),
    np.ones((25, 25)) + 50 * np.eye(25),
    np.diag(np.geomspace(1e-3, 1e3, 25)),
]


def orthonormal(matrix):
    q, r = np.linalg.qr(matrix)
    return q * np.sign(r.diagonal())


def definite(size, rng):
    factor = rng.standard_normal((size, size))
    return factor @ factor.T / size + 0.1 * np.eye(size)


@pytest.mark.parametrize("retraction", ["exp", "cayley", "polar", "qr", {"U": "qr", "V": "cayley"}])
@pytest.mark.parametrize("rows, cols, rank", [(5, 3, 2), (20, 10, 3)])
def test_truncated_svd_from_near_and_far(rows, cols, rank, retraction):
    rng, weights = np.random.default_rng(0), np.arange(rank, 0, -1.0)
    left, right = (orthonormal(rng.standard_normal((size, rank))) for size in (rows, cols))
    matrix = left * weights @ right.T
    model = SVD.bind(R=matrix, w=weights)
    for epsilon in 10.0 ** np.arange(-4, 4):
        start = {
            k: orthonormal(f + epsilon * rng.standard_normal(f.shape)) for k, f in (("U", left), ("V", right))
        }
        assert rs.minimize(model, start, retraction=retraction).fun == pytest.approx(-weights @ weights)
        critical = rs.find_zero(model, start, retraction=retraction, tol=1e-6)
        pull = matrix @ critical.x["V"] * weights
        overlap = critical.x["U"].T @ pull
        assert critical.success
        assert la.norm(pull - critical.x["U"] @ (overlap + overlap.T) / 2) < 1.001e-6


@pytest.mark.parametrize("preconditioner", ["auto", "jacobi"])
def test_singular_values_of_well1033(preconditioner):
    matrix = real_matrix("well1033.mtx")
    x = rs.minimize(SVD.bind(R=matrix, w=[3, 2, 1]), seed=0, preconditioner=preconditioner).x
    expected = [1.80651102000657, 1.76783716164791, 1.72884427658898]
    np.testing.assert_allclose(np.diag(x["U"].T @ matrix @ x["V"]), expected, rtol=1e-12)


def test_small_factors_precondition_the_newton_equation_on_stiefel():
    rng, values = np.random.default_rng(0), np.array([1e3, 30, 1])
    left, right = (orthonormal(rng.standard_normal((size, 3))) for size in (60, 40))
    model = SVD.bind(R=left * values @ right.T + 1e-3 * rng.standard_normal((60, 40)), w=[3, 2, 1])
    start = {"U": left, "V": right}
    plain = rs.find_zero(model, start, preconditioner=None)
    helped = rs.find_zero(model, start, linear_solver="sylvester")
    assert helped.fun == pytest.approx(plain.fun, rel=1e-14)
    assert (helped.history[0].linear_solver, helped.history[0].preconditioner) == ("minres", "sylvester")


@pytest.mark.parametrize("retraction", ["exp", "exp-product", "second-order", "first-order"])
@pytest.mark.parametrize("start", SPD_STARTS)
def test_spd_functions(start, retraction):
    for problem in (F1, F2):
        result = rs.find_zero(problem.bind(n=25), start, retraction=retraction)
        assert result.success
        np.testing.assert_allclose(result.x, np.eye(25), atol=1e-10)
        assert {(s.linear_solver, s.inner_iterations) for s in result.history if s.direction == "newton"} == {
            ("sylvester", 1)
        }
    np.testing.assert_allclose(
        rs.minimize(F1.bind(n=25), start, retraction=retraction).x, np.eye(25), atol=1e-10
    )
    assert rs.minimize(F2.bind(n=25), start, retraction=retraction).status is rs.Status.UNBOUNDED


def test_the_maximum_of_f2_is_not_reported_as_a_minimum():
    assert rs.minimize(F2.bind(n=4), np.eye(4)).status is rs.Status.UNBOUNDED


def test_newton_step_of_f1_solves_its_lyapunov_equation():
    start = np.eye(6) + 0.2 * definite(6, np.random.default_rng(0))
    options = {"method": "newton", "retraction": "first-order", "max_iterations": 1}
    for solver in ("sylvester", "minres"):
        step = rs.find_zero(F1.bind(n=6), start, linear_solver=solver, **options).x - start
        square = start @ start
        np.testing.assert_allclose(
            step, la.solve_continuous_lyapunov(start, 2 * (square - square @ start)), atol=1e-9
        )


def test_sylvester_structure_is_found_in_a_new_problem():
    rng = np.random.default_rng(0)
    first, second = definite(12, rng), definite(12, rng)
    result = rs.find_zero(
        rs.Problem(cost=sp.Trace(C * P) + sp.Trace(D * P**-1)).bind(C=first, D=second), seed=0
    )
    np.testing.assert_allclose(result.x @ first @ result.x, second, atol=1e-10)
    assert {(step.linear_solver, step.inner_iterations) for step in result.history} == {("sylvester", 1)}


def test_more_terms_are_preconditioned_by_the_nearest_two():
    rng = np.random.default_rng(1)
    data = {"C": definite(12, rng), "D": np.diag(np.geomspace(1e-3, 1e3, 12))}
    model = rs.Problem(cost=sp.Trace(C * P * C * P) / 100 + sp.Trace(D * P) - rs.logdet(P)).bind(**data)
    plain = rs.find_zero(model, np.eye(12), preconditioner=None)
    helped = rs.find_zero(model, np.eye(12), linear_solver="sylvester")
    for result in (plain, helped):
        np.testing.assert_allclose(
            result.x @ (data["C"] @ result.x @ data["C"] / 50 + data["D"]), np.eye(12), atol=1e-8
        )
    assert helped.history[0].preconditioner == "sylvester"
    assert (
        sum(s.inner_iterations for s in helped.history) < sum(s.inner_iterations for s in plain.history) / 2
    )


def test_unsymmetric_sylvester_equation_in_euclidean_space():
    Z = rs.Variable("Z", rs.Euclidean(n, p))
    left, right, target = rs.Parameter("L", (n, n)), rs.Parameter("M", (p, p)), rs.Parameter("T", (n, p))
    rng = np.random.default_rng(0)
    data = {
        "L": rng.standard_normal((20, 20)),
        "M": rng.standard_normal((4, 4)),
        "T": rng.standard_normal((20, 4)),
    }
    result = rs.find_zero(rs.Problem(field=left * Z + Z * right - target).bind(**data), seed=0)
    np.testing.assert_allclose(result.x, la.solve_sylvester(*data.values()), atol=1e-9)
    assert result.history[0].linear_solver == "sylvester"


def test_max_cut_of_g11_with_an_isolated_node():
    i, j, weight = np.loadtxt(data_file("G11.txt"), skiprows=1, dtype=int).T
    half = sparse.coo_array((weight, (i - 1, j - 1)), shape=(801, 801))
    laplacian = sparse.diags_array((half + half.T).sum(axis=1), dtype=float) - half - half.T
    Y = rs.Variable("Y", rs.Oblique(n, p))
    result = rs.minimize(
        rs.Problem(cost=-sp.Trace(Y.T * A * Y) / 4).bind(A=laplacian, p=20), seed=0, max_iterations=150
    )
    assert result.success
    assert result.fun == pytest.approx(-629.164783, abs=1e-6)


@pytest.mark.parametrize("preconditioner", ["auto", "jacobi", "amg", "direct"])
def test_largest_eigenvalue_of_a_complex_matrix(preconditioner):
    z = rs.Variable("z", rs.Sphere(n, complex=True))
    H = rs.Parameter("H", (n, n), sparse=True, complex=True, hermitian=True)
    model = rs.Problem(cost=-z.adjoint() * H * z).bind(H=real_matrix("mhd1280b.mtx"))
    result = rs.minimize(model, seed=0, preconditioner=preconditioner)
    assert result.success
    assert -result.fun == pytest.approx(70.3220324235282, rel=1e-12)
