"""This library, through its public interface."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

import riemann_symbolic as rs
from benchmarks import declarations, problems
from benchmarks.contenders import Outcome
from benchmarks.systems import declarations as system_declarations
from benchmarks.systems import problems as systems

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
    systems.Convection: system_declarations.convection,
    systems.Brusselator: system_declarations.brusselator,
    systems.Control: system_declarations.control,
    systems.HarmonicMap: system_declarations.harmonic_map,
    systems.DelayEigenpair: system_declarations.delay_eigenpair,
    systems.Recovery: declarations.completion,
    systems.Network: system_declarations.network,
    systems.Elasticity: system_declarations.elasticity,
}


def bind(problem):
    shape = problems.parts(problem.start)[0].shape
    match problem:
        case problems.Modes():
            sizes = {"p": shape[1]} if len(shape) == 2 else {}
            is_operator = isinstance(problem.data["A"], LinearOperator)
            return declarations.modes(not sizes, "B" in problem.data, is_operator).bind(
                **problem.data, **sizes
            )
        case problems.Subspace() | problems.MaxCut() | problems.Completion():
            sizes = {"p": shape[1]}
        case problems.LogDet():
            sizes = {"n": shape[0]}
        case _:
            sizes = {}
    return DECLARATIONS[type(problem)]().bind(**problem.data, **sizes)


def solve(problem, **options):
    solver = rs.find_zero if problem.at(problem.start).cost is None else rs.minimize
    common = {"seed": 0, "tol": options.pop("tol", problem.tol)}
    # One step loads the kernels; without a preconditioner it could take minutes. A run that still has to
    # compile one is discarded by the worker.
    solver(bind(problem), problem.start, max_iterations=1, max_time=2, preconditioner=None, **common)

    def run():
        result = solver(bind(problem), problem.start, **common, **options)
        if common["tol"] is None and not result.success:
            # The judge sees only the residual, but the default tolerance is the solver's own to meet.
            raise RuntimeError(f"{result.status.name} after {result.nit} steps")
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
