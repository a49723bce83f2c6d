"""Badly scaled problems, on which a test of the residual's norm alone reports false successes."""

import numpy as np
import pytest
import scipy.sparse as sparse
import sympy as sp
from scipy.sparse.linalg import spsolve
from support import RAYLEIGH, A, m, n, p, poisson, poisson_eigenvalues, unit, x

import riemann_symbolic as rs

z, b = rs.Variable("z", rs.Euclidean(n)), rs.Parameter("b", (n, 1))
QUADRATIC = rs.Problem(cost=rs.inner(z, A * z) / 2 - rs.inner(b, z))


def with_ends(size, value):
    matrix = poisson(size, 1).tolil()
    matrix[0, 0] = matrix[-1, -1] = value
    return matrix.tocsc()


@pytest.mark.parametrize("penalty", [1e13, 1e30])
def test_a_penalty_row_does_not_excuse_the_others(penalty):
    matrix, load = with_ends(200, penalty), np.r_[penalty, np.full(199, 2.5e-5)]
    for solver in (rs.minimize, rs.find_zero):
        result = solver(QUADRATIC.bind(A=matrix, b=load), np.zeros(200))
        assert result.success
        np.testing.assert_allclose(result.x, spsolve(matrix, load), atol=1e-7)
    assert rs.minimize(RAYLEIGH.bind(A=matrix), seed=0).fun == pytest.approx(poisson_eigenvalues(198, 1)[0])


def test_least_squares_with_columns_of_very_different_size():
    t = np.linspace(0, 1e3, 200)
    design, values = np.vander(t, 5), np.sin(t / 200)
    J, c = rs.Parameter("J", (m, n)), rs.Parameter("c", (m, 1))
    result = rs.minimize(rs.Problem(cost=rs.norm(J * z - c) ** 2).bind(J=design, c=values), seed=0)
    best = np.polynomial.Polynomial.fit(t, values, 4)(t)
    assert result.fun == pytest.approx(np.sum((best - values) ** 2), rel=1e-8)


def test_a_large_variable_does_not_excuse_a_small_one():
    y, C = rs.Variable("y", rs.Sphere(m)), rs.Parameter("C", (m, m), sparse=True, symmetric=True)
    model = rs.Problem(cost=x.T * A * x + y.T * C * y).bind(A=1e12 * poisson(8, 2), C=poisson(100, 1))
    found = rs.minimize(model, seed=0).x["y"]
    assert found @ poisson(100, 1) @ found == pytest.approx(poisson_eigenvalues(100, 1)[0], rel=1e-8)


def test_the_tails_of_a_localised_solution_do_not_prevent_success():
    matrix = poisson(2000, 1) + sparse.diags_array(5 * np.random.default_rng(0).random(2000))
    result = rs.minimize(RAYLEIGH.bind(A=matrix), seed=0)
    assert result.success
    assert result.fun == pytest.approx(np.linalg.eigvalsh(matrix.toarray())[0], rel=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_an_inconsistent_neumann_problem(seed):
    model = QUADRATIC.bind(A=with_ends(50, 1), b=np.random.default_rng(seed).random(50))
    assert rs.minimize(model, np.zeros(50)).status is rs.Status.UNBOUNDED
    assert rs.find_zero(model, np.zeros(50)).status is rs.Status.STATIONARY


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_a_huge_step_from_a_nearly_singular_factorisation_is_no_success(method):
    edges = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(49, 50))
    matrix = edges.T @ sparse.diags_array(np.random.default_rng(0).uniform(1, 2, 49)) @ edges
    model = QUADRATIC.bind(A=matrix, b=np.random.default_rng(1).random(50))
    assert not rs.find_zero(model, np.zeros(50), method=method, preconditioner="direct").success


def test_a_tiny_solution_is_not_taken_for_zero():
    result = rs.minimize(QUADRATIC.bind(A=poisson(2, 1), b=[1e-40, 1e-40]), np.zeros(2))
    np.testing.assert_allclose(result.x, 1e-40, rtol=1e-10)


def test_an_overflowing_norm_is_no_success():
    assert not rs.minimize(RAYLEIGH.bind(A=1e160 * poisson(5, 1)), seed=0, max_iterations=0).success


def test_a_saddle_of_an_ill_conditioned_problem_is_left():
    t = np.arange(1, 3001) / 3001
    start = unit(np.sin(2 * np.pi * t) + 1e-4 * np.sin(4 * np.pi * t))
    result = rs.minimize(RAYLEIGH.bind(A=poisson(3000, 1)), start)
    assert result.fun == pytest.approx(poisson_eigenvalues(3000, 1)[0])


def test_a_soft_maximum_beside_a_stiff_minimum_is_left():
    y = rs.Variable("y", rs.Euclidean(m))
    model = rs.Problem(cost=1e10 * rs.norm(z - b) ** 2 + (rs.inner(y, y) - 1) ** 2).bind(b=[1.0], m=1)
    assert abs(rs.minimize(model, {"z": [1.0], "y": [0.0]}).x["y"][0]) == pytest.approx(1)


def test_a_solution_near_the_edge_of_the_domain():
    slopes = np.linspace(-12, 12, 20)
    model = rs.Problem(cost=rs.inner(z, z.applyfunc(sp.log) - b)).bind(b=slopes)
    np.testing.assert_allclose(rs.minimize(model, np.ones(20)).x, np.exp(slopes - 1), rtol=1e-9)


def test_modes_of_a_beam_whose_mass_matrix_is_badly_scaled():
    count, h = 200, 1 / 200
    lengths = np.outer([1, h, 1, h], [1, h, 1, h])
    bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    inertia = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    both = np.zeros((2, 2 * count + 2, 2 * count + 2))
    for k in range(0, 2 * count, 2):
        both[:, k : k + 4, k : k + 4] += [lengths * bending / h**3, lengths * inertia * h / 420]
    M = rs.Parameter("M", (n, n), sparse=True, symmetric=True)
    Y = rs.Variable("Y", rs.Grassmann(n, p, B=M))
    model = rs.Problem(cost=sp.Trace(Y.T * A * Y)).bind(A=both[0, 2:, 2:], M=both[1, 2:, 2:], p=3)
    result = rs.minimize(model, seed=0, max_iterations=100)
    # The roots of cos β cosh β = −1.
    assert result.fun == pytest.approx(np.sum(np.array([1.875104069, 4.694091133, 7.854757438]) ** 4))
    assert result.residual_norm == pytest.approx(np.linalg.norm(model.field(result.x)), abs=1e-5)


@pytest.mark.parametrize("kind", ["jacobi", "amg", "direct"])
def test_complex_shifts_of_a_real_problem(kind):
    Z, W, F = rs.Variable("Z", rs.Euclidean(n, p)), rs.Parameter("W", (p, p)), rs.Parameter("F", (n, p))
    data = {"A": poisson(30, 1), "W": np.random.default_rng(1).normal(size=(4, 4)), "F": np.ones((30, 4))}
    found = rs.find_zero(rs.Problem(field=A * Z + Z * W - F).bind(**data), seed=0, preconditioner=kind).x
    np.testing.assert_allclose(data["A"] @ found + found @ data["W"], 1, atol=1e-9)
