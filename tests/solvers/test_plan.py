import numpy as np
import pytest
from solvers.families import SUBSPACE
from support import RAYLEIGH, poisson, poisson_eigenvalues

import riemann_symbolic as rs
from riemann_symbolic.solvers import tuning


@pytest.mark.parametrize(
    ("size", "method", "solver"), [(50, "LAPACK", "lapack"), (400, "Davidson", "rayleigh-ritz")]
)
def test_the_report_names_the_method_that_ran(size, method, solver):
    result = rs.minimize(SUBSPACE.bind(A=poisson(size, 1), p=2), seed=0)
    assert method in result.plan["method"] and result.history[-1].linear_solver == solver
    assert all(words in result.report() for words in result.plan.values())


def test_the_plan_follows_the_options():
    model, start = RAYLEIGH.bind(A=poisson(5, 1)), np.eye(5)[0]
    plan = rs.find_zero(model, start, method="damped", tol=1e-6, retraction="exp", preconditioner=None).plan
    assert "Algorithm 2" in plan["method"] and "1e-06" in plan["verdict"]
    assert (plan["start"], plan["retraction"], plan["preconditioner"]) == ("given", "exp", "none")


def test_a_path_can_be_switched_off():
    model = SUBSPACE.bind(A=poisson(50, 1), p=2)
    with tuning.without("davidson"):
        result = rs.minimize(model, seed=0)
    assert "trust region" in result.plan["method"] and tuning.paths == tuning.Paths()
    assert result.fun == pytest.approx(poisson_eigenvalues(50, 1)[:2].sum())
