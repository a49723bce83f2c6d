"""Known answers on the manifolds whose metric is not Frobenius: inside, on the boundary, and far out."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sparse
import sympy as sp
from scipy.optimize import nnls
from scipy.special import softmax
from support import poisson

import riemann_symbolic as rs

n = sp.Symbol("n")
A, c = rs.Parameter("A", (n, n), sparse=True, symmetric=True), rs.Parameter("c", (n,))
weight = sp.Symbol("weight")


@cache
def quadratic(kind):
    """With an entropy on the simplex, and a barrier on the positive entries."""
    x = rs.Variable("x", kind(n))
    extra = rs.inner(x, x.applyfunc(sp.log)) if kind is rs.Simplex else rs.sum(x.applyfunc(sp.log))
    return rs.Problem(cost=rs.inner(x, A * x) / 2 - rs.inner(c, x) + weight * extra)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_nonnegative_least_squares(unit):
    rng = np.random.default_rng(0)
    matrix, b = rng.standard_normal((40, 20)), unit * rng.standard_normal(40)
    model = quadratic(rs.Positive).bind(A=sparse.csr_array(matrix.T @ matrix), c=matrix.T @ b, weight=0)
    # Near the origin the gradient meets any tolerance.
    for options in ({"seed": 0}, {"x0": np.full(20, 1e-14 * unit), "tol": 1e-9 * unit**2}):
        result = rs.minimize(model, **options)
        assert result.success and result.x.min() > 0
        np.testing.assert_allclose(result.x, nnls(matrix, b)[0], atol=1e-7 * unit)


@pytest.mark.parametrize("preconditioner", ["auto", "jacobi", "block-jacobi", "amg", "direct"])
def test_an_obstacle_problem_meets_the_kkt_conditions(preconditioner, capfd):
    matrix, load = poisson(30, 2), np.sin(np.arange(900) / 100)
    model = quadratic(rs.Positive).bind(A=matrix, c=load, weight=0)
    result = rs.minimize(model, seed=0, preconditioner=preconditioner, max_iterations=150)
    assert result.success and np.abs(np.minimum(result.x, matrix @ result.x - load)).max() < 1e-7
    assert not any(capfd.readouterr())


def test_the_boundary_is_no_zero_and_no_floor_for_a_logarithm():
    model = quadratic(rs.Positive).bind(A=sparse.eye_array(2), c=[1, -1], weight=0)
    for tol in (None, 1e-8):
        result = rs.find_zero(model, [1.0, 0.5], tol=tol)
        assert not result.success and "drawn to the boundary" in result.message
    falling = quadratic(rs.Positive).bind(A=sparse.eye_array(2), c=[1, -1], weight=0.01)
    assert rs.minimize(falling, seed=0).status is rs.Status.UNBOUNDED


@pytest.mark.parametrize("tol", [None, 1e-8])
def test_a_wrong_vertex_of_the_simplex_is_left(tol):
    model = quadratic(rs.Simplex).bind(A=sparse.eye_array(3), c=[0.9, 0.5, -1], weight=0)
    result = rs.minimize(model, [1e-30, 1e-30, 1], tol=tol)
    assert result.success and rs.classify(model, result).kind == "minimum"
    np.testing.assert_allclose(result.x, [0.7, 0.3, 0], atol=1e-8)


@pytest.mark.parametrize("solve", [rs.minimize, rs.find_zero])
def test_tiny_probabilities_keep_their_digits(solve):
    scores = np.array([0, -1, -10, -30, -60.0])
    result = solve(quadratic(rs.Simplex).bind(A=sparse.csr_array((5, 5)), c=scores, weight=1), seed=0)
    assert result.success
    np.testing.assert_allclose(result.x, softmax(scores), rtol=1e-5)


def test_a_hyperbolic_point_is_found_as_far_out_as_rounding_allows():
    x, y = rs.Variable("x", rs.Hyperbolic(2)), rs.Parameter("y", (3,))
    problem = rs.Problem(cost=rs.squared_distance(x, y))
    for radius in (0, 1, 18, 28):
        model = problem.bind(y=(target := np.r_[np.cosh(radius), np.sinh(radius) * np.array([0.6, 0.8])]))
        for solve in (rs.minimize, rs.find_zero):
            result = solve(model, seed=0)
            if result.success:
                assert model.manifold.distance(result.x, target) < 1e-6
            else:
                assert radius > 22 and "Accuracy is lost" in result.message


def test_the_inverse_of_a_hermitian_matrix_in_mixed_units():
    P, H = rs.Variable("P", rs.SPD(n, complex=True)), rs.Parameter("H", (n, n), complex=True, hermitian=True)
    problem = rs.Problem(cost=sp.Trace(H * P) - rs.logdet(P))
    matrix = np.cov(np.random.default_rng(0).standard_normal((4, 18)).view(complex))
    for units in (np.ones(4), np.geomspace(1e-8, 1e8, 4)):
        for solve in (rs.minimize, rs.find_zero):
            result = solve(problem.bind(H=matrix * np.outer(units, units)), seed=0)
            assert result.success
            np.testing.assert_allclose(result.x * np.outer(units, units) @ matrix, np.eye(4), atol=1e-9)
