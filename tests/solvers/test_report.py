"""What a result tells about its preconditioners and its time, and what to try after a failure."""

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from support import RAYLEIGH, Q, n, poisson

import riemann_symbolic as rs
from riemann_symbolic.preconditioning.factors import direct, fill, remote

u, b = rs.Variable("u", rs.Euclidean(n)), rs.Parameter("b", (n,))
LINEAR = rs.Problem(field=Q * u - b)


def line(size=2000):
    return LINEAR.bind(Q=poisson(size, 1), b=np.ones(size)), np.zeros(size)


def test_set_ups_and_phases_are_reported():
    result = rs.minimize(RAYLEIGH.bind(A=poisson(5000, 1)), seed=0)
    first = result.setups[0]
    used = [step.preconditioner for step in result.history]
    assert first.outcome == "built" and used.index(first.preconditioner) + 1 == first.step
    assert {"evaluations", "linear solves", "preconditioner"} <= result.timings.keys()
    assert min(result.timings.values()) >= 0 and result.timings["preconditioner"] > 0
    assert sum(result.timings.values()) == pytest.approx(result.time, abs=0.05)
    assert first.detail in result.report() and "linear solves" in result.report() and not result.advice


@pytest.mark.parametrize("solver", [sla.gmres, sla.minres, sla.cg, sla.lgmres])
def test_scipys_solvers_get_a_preconditioner(solver):
    result, j = rs.find_zero(*line(), linear_solver=solver), np.arange(1, 2001)
    assert result.success and result.history[-1].preconditioner and result.nmatvec < 1000
    np.testing.assert_allclose(result.x, j * (2001 - j) / 2, rtol=1e-7)


def test_the_history_names_a_preconditioner_only_if_it_was_applied():
    def ignoring(operator, right_side, M=None, rtol=0):
        return np.linalg.solve(operator @ np.eye(len(right_side)), right_side), 0

    def without(operator, right_side):
        return ignoring(operator, right_side)

    def only_m(operator, right_side, M=None):
        return M @ right_side, 0

    for solver, name in ((ignoring, None), (without, None), (only_m, "direct")):
        result = rs.find_zero(*line(30), linear_solver=solver, preconditioner="direct")
        assert result.success and {step.preconditioner for step in result.history} == {name}


def test_a_stalled_solve_gets_a_stronger_preconditioner_before_a_damped_step():
    """Restarted GMRES makes no progress at all on a cyclic shift."""
    size = 20_000
    shift = np.roll(np.arange(size), 1)
    model = LINEAR.bind(
        Q=abs(poisson(size, 1)).minimum(0).tocsr() + (poisson(size, 1) > 0)[shift], b=np.eye(1, size)[0]
    )
    result = rs.find_zero(model, np.zeros(size))
    assert result.success and [(s.direction, s.preconditioner) for s in result.history] == [
        ("newton", "direct")
    ]


def test_a_failure_says_what_to_try(monkeypatch):
    model = RAYLEIGH.bind(A=poisson(3000, 1))
    assert '"auto"' in rs.find_zero(model, seed=0, preconditioner=None, max_iterations=3).advice[0]
    monkeypatch.setattr(fill, "memory_limit", lambda: 1e4)
    assert "memory" in " ".join(rs.find_zero(model, seed=0, max_iterations=3).advice)


@pytest.mark.parametrize("solve", [rs.minimize, rs.find_zero])
def test_a_run_outlives_the_process_that_held_its_factors(solve, monkeypatch):
    workers, start = [], remote.Worker.__init__
    monkeypatch.setattr(direct, "_LONG", 0)
    monkeypatch.setattr(
        remote.Worker, "__init__", lambda self, *given: workers.append(self) or start(self, *given)
    )

    def kill(iterate):
        for worker in workers:
            worker._process.kill()

    result = solve(RAYLEIGH.bind(A=poisson(20, 1)), seed=0, preconditioner="direct", callback=kill)
    assert result.success and result.history[-1].preconditioner is None
    assert result.setups[-1].outcome == "dropped" and "died" in result.setups[-1].detail
