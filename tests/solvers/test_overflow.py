"""Whole solves of costs that overflow as written, and of those whose derivatives are truly infinite."""

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import minimize_scalar
from scipy.special import expit
from support import RAYLEIGH, m, n, poisson, x

import riemann_symbolic as rs
from riemann_symbolic.solvers.directions import steihaug

w, D = rs.Variable("w", rs.Euclidean(n)), rs.Parameter("D", (m, n))


def test_a_sharp_softplus_with_a_plain_number_as_its_width():
    y = rs.Variable("y", rs.Sphere(2))
    cost = -y[0] + 1e-3 * sp.log(1 + sp.exp((0.6 - y[1]) / 1e-4))
    result = rs.minimize(rs.Problem(cost=cost).bind(), [1, 0])
    best = minimize_scalar(
        lambda t: -np.cos(t) + 1e-3 * np.logaddexp(0, (0.6 - np.sin(t)) / 1e-4),
        bounds=(0, 1.5),
        options={"xatol": 1e-12},
    )
    assert result.success and result.fun == pytest.approx(best.fun, rel=1e-10)


def test_logistic_regression_with_huge_margins():
    data = 1e3 * (np.random.default_rng(0).standard_normal((60, 3)) + 1)
    model = rs.Problem(cost=rs.sum(rs.softplus(-D * w)) + rs.norm(w) ** 2 / 2).bind(D=data)
    result = rs.minimize(model, [5.0, -5.0, 0.0])
    assert result.success
    np.testing.assert_allclose(result.x, data.T @ expit(-data @ result.x), atol=1e-7)


def test_a_mean_on_the_sphere_may_start_at_a_datum_but_not_opposite_one():
    model = rs.Problem(cost=rs.norm((D * x).applyfunc(sp.acos)) ** 2).bind(D=np.eye(3))
    result = rs.minimize(model, [1, 0, 0])
    assert result.success and np.allclose(result.x, 3**-0.5)
    assert rs.minimize(model, [-1, 0, 0]).status is rs.Status.NON_FINITE


def test_an_entropy_is_left_at_its_vertex():
    model = rs.Problem(cost=rs.sum(x.applyfunc(lambda t: t**2 * sp.log(t**2)))).bind(n=4)
    result = rs.minimize(model, [1, 0, 0, 0])
    assert result.success and result.fun == pytest.approx(-np.log(4))


@pytest.mark.parametrize("preconditioner", ["auto", "direct"])
@pytest.mark.parametrize("solve", [rs.minimize, rs.find_zero])
def test_an_infinite_derivative_is_a_status(solve, preconditioner):
    model = rs.Problem(cost=rs.inner(w, w.applyfunc(sp.log))).bind(n=2)
    assert solve(model, [0.0, 0.5], preconditioner=preconditioner).status is rs.Status.NON_FINITE


def test_a_step_whose_length_underflows_is_no_exception():
    model = rs.Problem(cost=rs.inner(w, w.applyfunc(sp.log))).bind(n=2)
    result = rs.minimize(model, [1e-300, 0.5], preconditioner="direct")
    assert not result.success or np.allclose(result.x, np.exp(-1))


def test_only_the_solvers_own_arithmetic_becomes_a_status(monkeypatch):
    def broken(residual):
        raise OverflowError

    model = RAYLEIGH.bind(A=poisson(30, 1))
    with pytest.raises(OverflowError):
        rs.minimize(model, seed=0, preconditioner=broken)
    # This is too large to multiply a float.
    monkeypatch.setattr(steihaug, "_LOOSEST", 10**400)
    model = rs.Problem(cost=rs.inner(w, w.applyfunc(sp.log))).bind(n=2)
    result = rs.minimize(model, [1.0, 0.5])
    assert result.status is rs.Status.NON_FINITE and "OverflowError" in result.message
    assert list(result.x) == [1.0, 0.5]
