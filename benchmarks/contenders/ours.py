"""This library, through its public interface."""

import numpy as np

import riemann_symbolic as rs
from benchmarks import declarations, problems
from benchmarks.contenders import Outcome

DECLARATIONS = {
    problems.Rayleigh: declarations.rayleigh,
    problems.Brockett: declarations.brockett,
    problems.Subspace: declarations.subspace,
    problems.TruncatedSVD: declarations.truncated_svd,
    problems.GrossPitaevskii: declarations.gross_pitaevskii,
    problems.MaxCut: declarations.max_cut,
    problems.LogDet: declarations.f1,
    problems.Karcher: declarations.karcher,
    problems.Perron: declarations.perron,
    problems.Completion: declarations.completion,
}


def bind(problem):
    shape = problems.parts(problem.start)[0].shape
    match problem:
        case problems.Subspace() | problems.MaxCut() | problems.Completion():
            sizes = {"p": shape[1]}
        case problems.LogDet():
            sizes = {"n": shape[0]}
        case _:
            sizes = {}
    return DECLARATIONS[type(problem)]().bind(**problem.data, **sizes)


def solve(problem, **options):
    solver = rs.find_zero if isinstance(problem, problems.Perron) else rs.minimize
    common = {"seed": 0, "tol": problem.tol}
    # One cheap step loads the kernels. A run that still has to compile one is discarded by the worker.
    solver(bind(problem), problem.start, max_iterations=1, preconditioner=None, **common)

    def run():
        result = solver(bind(problem), problem.start, **common, **options)
        used = dict.fromkeys(str(step.preconditioner).lower() for step in result.history)
        note = f"{result.nit} steps: {' → '.join(used)}"
        return Outcome(
            result.x, int(result.nmatvec), note if result.success else f"{result.status.name}, {note}"
        )

    return run


def linearise(task):
    operator = bind(task.problem).derivative(task.start)
    return operator, operator.to_vector(task.tangent)


def apply(task):
    operator, vector = linearise(task)
    out = np.zeros_like(vector)

    def run():
        operator.apply(vector, out)
        return Outcome(lambda: operator.to_tangent(out), 1)

    return run


def matvec(task):
    operator, vector = linearise(task)

    def run():
        out = operator.matvec(vector)
        return Outcome(lambda: operator.to_tangent(out), 1)

    return run
