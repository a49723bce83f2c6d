"""SciPy's and PyAMG's solvers for eigenpairs, singular triplets and nonlinear systems.

They are told what a user might not know: the size of the answer, which turns the common residual into their
own stopping rule, and a shift below the spectrum.
"""

import numpy as np
import pyamg
import scipy.sparse as sparse
from scipy.optimize import newton_krylov
from scipy.sparse.linalg import LinearOperator, eigsh, lobpcg, splu, svds

from benchmarks.contenders import Outcome
from benchmarks.matrices import csr, unit


class Counted(LinearOperator):
    """A matrix that counts the vectors it is applied to."""

    def __init__(self, matrix):
        super().__init__(float, matrix.shape)
        self.matrix, self.products = matrix, 0

    def _matmat(self, block):
        self.products += block.size // len(block)
        return self.matrix @ block

    def _rmatmat(self, block):
        self.products += block.size // len(block)
        return self.matrix.T @ block

    _matvec, _rmatvec = _matmat, _rmatmat


class Eigenproblem:
    def __init__(self, problem):
        self.A, self.shape = problem.data["A"], problem.start.shape
        self.block = problem.start.reshape(self.A.shape[0], -1)
        self.count = self.block.shape[1]
        weights = problem.data.get("w", np.ones(self.count))
        # The gradient's columns are the pairs' residuals, times twice their weights.
        self.residual = problem.tol / (2 * np.linalg.norm(weights))
        self.size = (
            self.A.sum() / len(self.block) if problem.optimum is None else problem.optimum / weights.sum()
        )
        # Gershgorin's bound makes an indefinite matrix definite.
        self.shift = 0.0 if self.size > 0 else np.min(2 * self.A.diagonal() - abs(self.A).sum(axis=1))

    def definite(self):
        return csr(self.A - self.shift * sparse.eye_array(self.A.shape[0])) if self.shift else self.A

    def arpack(self, operator, basis, shift=0.0, **options):
        tol = self.residual / abs(self.size - shift)
        start = self.block.sum(axis=1)
        ncv = basis + 2 * (self.count - 1)
        return self.ordered(
            *eigsh(operator, self.count, v0=start, ncv=ncv, tol=tol, maxiter=10**7, **options)
        )

    def ordered(self, values, vectors):
        return vectors[:, np.argsort(values)].reshape(self.shape)


def lanczos(problem, basis):
    pairs = Eigenproblem(problem)

    def run():
        operator = Counted(pairs.A)
        return Outcome(pairs.arpack(operator, basis, which="SA"), operator.products)

    return run


def shift_invert(problem, basis):
    pairs = Eigenproblem(problem)

    def run():
        # A symmetric ordering without pivoting halves the fill of the factorisation that eigsh would make.
        factors = splu(
            pairs.definite().T, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        inverse = Counted(LinearOperator(pairs.A.shape, factors.solve, dtype=float))
        answer = pairs.arpack(pairs.A, basis, pairs.shift, sigma=pairs.shift, OPinv=inverse)
        return Outcome(answer, inverse.products)

    return run


PRECONDITIONERS = {
    "classical": lambda A: pyamg.ruge_stuben_solver(A).aspreconditioner(),
    "aggregation": lambda A: pyamg.smoothed_aggregation_solver(A).aspreconditioner(),
    "diagonal": lambda A: sparse.diags_array(1 / A.diagonal()),
}


def preconditioned(problem, multigrid):
    pairs = Eigenproblem(problem)

    def run():
        operator, M = Counted(pairs.A), PRECONDITIONERS[multigrid](pairs.definite())
        found = lobpcg(operator, pairs.block.copy(), M=M, tol=pairs.residual, maxiter=10**5, largest=False)
        return Outcome(pairs.ordered(*found), operator.products)

    return run


def singular(problem, solver):
    w = problem.data["w"]
    relative = problem.tol / abs(problem.optimum)
    # svds squares the tolerance before it hands it to either solver. They start on different sides.
    start = problem.start["Q" if solver == "arpack" else "P"].sum(axis=1)
    options = {"maxiter": 40 * len(w)} if solver == "propack" else {}

    def run():
        operator = Counted(problem.data["A"])
        P, values, Qt = svds(operator, len(w), tol=relative**0.5, v0=start, solver=solver, rng=0, **options)
        order = np.argsort(-values)
        return Outcome({"P": P[:, order], "Q": Qt[order].T}, operator.products)

    return run


def constrained(problem, method, inner):
    """Newton-Krylov on Ax = λx, ‖x‖ = 1."""

    def run():
        A = Counted(problem.data["A"])

        def equations(unknowns):
            x, values = unknowns[:-1], np.empty_like(unknowns)
            np.subtract(A @ x, unknowns[-1] * x, out=values[:-1])
            values[-1] = (1 - x @ x) / 2
            return values

        start = np.append(problem.start, problem.start @ (A @ problem.start))
        stopping = {"inner_maxiter": inner, "f_tol": problem.tol, "tol_norm": np.linalg.norm}
        found = newton_krylov(equations, start, method=method, **stopping)
        return Outcome(unit(found[:-1]), A.products)

    return run
