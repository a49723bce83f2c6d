"""The hand-written peer of the systems: inexact Newton with backtracking, on SciPy's Krylov solvers."""

from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab, cg, gcrotmk

from benchmarks.contenders import Outcome, inverses
from benchmarks.contenders.equations import EQUATIONS
from benchmarks.problems import parts

STEPS, HALVINGS, INNER = 100, 30, 1000


def norm(field):
    return np.sqrt(sum(np.vdot(part, part) for part in parts(field)))


def krylov_solve(method, product, right, preconditioner, rtol):
    """The step, and the number of products that it took."""
    count = 0

    def counted(vector):
        nonlocal count
        count += 1
        return product(vector)

    A, M = (LinearOperator((right.size,) * 2, f, dtype=float) for f in (counted, preconditioner))
    # BiCGStab's test for a breakdown is absolute.
    scale = np.linalg.norm(right)
    return scale * method(A, right / scale, M=M, rtol=rtol)[0], count


def krylov_method(krylov, definite):
    if krylov == "short":
        return partial(cg if definite else bicgstab, maxiter=INNER)
    # Without recycling this is GMRES(30). Unlike `gmres`, it minimises the true residual.
    return partial(gcrotmk, m=30, k=0, maxiter=INNER // 30)


def backtrack(problem, equation, x, here, step):
    for halvings in range(HALVINGS):
        length = 0.5**halvings
        trial = equation.move(x, length * step)
        there = problem.at(trial)
        if here.cost is None:
            accepted = norm(there.field) <= (1 - 1e-4 * length) * norm(here.field)
        else:
            # The last steps gain less than the cost's rounding error.
            accepted = there.cost <= here.cost + 1e-10 * abs(here.cost)
        if accepted:
            break
    return trial, there


def solve(problem, inverse, forcing, rebuild, krylov="short", **options):
    """`forcing` caps the forcing term. A solve of more than `rebuild` products renews the preconditioner."""
    invert, tol = partial(getattr(inverses, inverse), **options), problem.tol

    def run():
        equation = EQUATIONS[type(problem)](problem.data)
        method = krylov_method(krylov, equation.definite)
        x, here = problem.start, problem.at(problem.start)
        residual, eta, counts = norm(here.field), forcing, []
        while residual > tol and len(counts) < STEPS:
            product, right = equation.linearise(x, here.field)
            if not counts or counts[-1] > rebuild:
                preconditioner = equation.preconditioner(invert)
            step, count = krylov_solve(method, product, right, preconditioner, eta)
            counts.append(count)
            x, here = backtrack(problem, equation, x, here, step)
            previous, residual = residual, norm(here.field)
            # Eisenstat and Walker's second choice, and no more accuracy than the last step needs.
            eta = max(min(forcing, 0.9 * (residual / previous) ** 2), 0.5 * tol / max(residual, tol))
        return Outcome(x, sum(counts))

    return run
