"""A preconditioner whose results cannot be used is dropped, and the run goes on."""

import numpy as np
import pytest
import sympy as sp
from scipy.sparse.linalg import LinearOperator
from support import RAYLEIGH, A, n, p, poisson, poisson_eigenvalues

import riemann_symbolic as rs
from riemann_symbolic.preconditioning.control import Preconditioning

SIZE = 300
u, b = rs.Variable("u", rs.Euclidean(n)), rs.Parameter("b", (n,))
ENERGY = rs.Problem(cost=rs.inner(u, A * u) / 2 - rs.inner(b, u))
Y = rs.Variable("Y", rs.Grassmann(n, p))
MODES = rs.Problem(cost=sp.Trace(Y.T * A * Y))
every_fault = pytest.mark.parametrize("fault", [np.nan, np.inf, 1e170, 0.0])


def solved(method, choice):
    """Gives the result, once it is known to be right."""
    if method == "panels":
        result = rs.minimize(MODES.bind(A=poisson(40, 2), p=3), seed=0, preconditioner=choice)
        assert result.fun == pytest.approx(poisson_eigenvalues(40, 2)[:3].sum(), rel=1e-9)
    else:
        model, j = ENERGY.bind(A=poisson(SIZE, 1), b=np.ones(SIZE)), np.arange(1, SIZE + 1)
        solve, options = (rs.minimize, {}) if method == "cg" else (rs.find_zero, {"linear_solver": method})
        result = solve(model, np.zeros(SIZE), preconditioner=choice, **options)
        np.testing.assert_allclose(result.x, j * (SIZE + 1 - j) / 2, rtol=1e-6)
    assert result.success
    return result


@every_fault
@pytest.mark.parametrize("method", ["cg", "minres", "gmres", "panels"])
@pytest.mark.parametrize("kind", ["jacobi", "block-jacobi", "amg", "direct"])
def test_every_kind(kind, method, fault, monkeypatch):
    install = Preconditioning._install

    def spoiled(self, kind, inverse):
        if inverse is not None:
            inverse.apply, inverse.scaling = lambda r, out: np.multiply(r, fault, out=out), None
        install(self, kind, inverse)

    monkeypatch.setattr(Preconditioning, "_install", spoiled)
    result = solved(method, kind)
    assert (kind, "dropped") in [(setup.preconditioner, setup.outcome) for setup in result.setups]


@pytest.mark.parametrize("fault", [np.nan, np.inf, 1e170])
@pytest.mark.parametrize("method", ["cg", "minres", "gmres", "panels"])
def test_the_users_own(method, fault):
    rows = 1600 if method == "panels" else SIZE
    result = solved(method, LinearOperator((rows, rows), lambda r: fault * r, dtype=float))
    assert (result.setups[0].preconditioner, result.setups[0].outcome) == ("user", "dropped")


def test_one_that_goes_wrong_in_the_middle_of_a_solve():
    scales = iter([1.0] * 20)
    result = rs.minimize(
        RAYLEIGH.bind(A=poisson(SIZE, 1)), seed=0, preconditioner=lambda r: next(scales, np.nan) * r
    )
    assert result.success and result.fun == pytest.approx(poisson_eigenvalues(SIZE, 1)[0], rel=1e-9)
    assert [setup.outcome for setup in result.setups] == ["dropped"]


def test_factors_that_overflow_on_a_compressed_chain():
    e, k, m = sp.symbols("e k m")
    t, end = rs.Variable("t", rs.Stack(rs.Euclidean(2), k)), rs.Parameter("end", (2, 1))
    tail, head = (rs.Indices(name, m, into=k) for name in ("tail", "head"))
    links = sp.Sum((rs.norm(t[tail[e]] - t[head[e]]) ** 2 - 1) ** 2, (e, 0, m - 1))
    problem = rs.Problem(cost=links + rs.norm(t[0]) ** 2 + rs.norm(t[-1] - end) ** 2)
    for count in (60, 120, 200):
        steps = np.arange(count)
        model = problem.bind(k=count, tail=steps[:-1], head=steps[1:], end=[0.99 * (count - 1), 0])
        result = rs.minimize(model, np.outer(0.99 * steps, [1, 0]), seed=0)
        assert result.success and result.fun < 1e-12
