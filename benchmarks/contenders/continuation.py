"""One step of a continuation in β, and cold solves of the same problem."""

import riemann_symbolic as rs
from benchmarks.contenders import Outcome, ours

# β has grown by this factor since the earlier result.
STEP = 1.08


def outcome(result):
    setups = ", ".join(f"{setup.preconditioner} {setup.outcome}" for setup in result.setups)
    return Outcome(result.x, int(result.nmatvec), f"{result.nit} steps: {setups or 'none'}")


def continued(problem):
    beta = problem.data["beta"]
    model = ours.bind(problem).rebind(beta=beta / STEP)
    earlier = rs.minimize(model, problem.start, tol=problem.tol)
    return lambda: outcome(rs.minimize(model.rebind(beta=beta), earlier, tol=problem.tol))


def cold(problem, is_random):
    start = None if is_random else problem.start
    rs.minimize(ours.bind(problem), start, seed=0, max_iterations=1)
    return lambda: outcome(rs.minimize(ours.bind(problem), start, seed=0, tol=problem.tol))
