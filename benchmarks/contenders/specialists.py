"""SciPy's, PyAMG's and PRIMME's solvers for eigenpairs, singular triplets and nonlinear systems.

They are told what a user might not know: the size of the answer, which turns the common residual into their
own stopping rule, and a shift below the spectrum.
"""

import numpy as np
import pyamg
import scipy.sparse as sparse
from scipy.optimize import newton_krylov
from scipy.sparse.linalg import LinearOperator, eigsh, lobpcg, splu, svds

from benchmarks.contenders import Outcome
from benchmarks.matrices import csr, poisson, unit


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
        self.A, self.B, self.shape = problem.data["A"], problem.data.get("B"), problem.start.shape
        self.block = problem.start.reshape(self.A.shape[0], -1)
        self.count = self.block.shape[1]
        weights = problem.data.get("w", np.ones(self.count))
        # The gradient's columns are the pairs' residuals, times twice their weights.
        self.residual = problem.tol / (2 * np.linalg.norm(weights))
        self.size = (
            self.A.sum() / len(self.block) if problem.optimum is None else problem.optimum / weights.sum()
        )
        # The length of B·x for a unit x.
        self.length = 1.0 if self.B is None else self.B.diagonal().mean() ** 0.5
        if (spectrum := getattr(problem, "spectrum", None)) is not None:
            margin = 0.01 * (spectrum[-1] - spectrum[0])
            self.shift = 0.0 if 1e-6 * margin < spectrum[0] < 100 * margin else spectrum[0] - margin
        else:
            # Gershgorin's bound makes an indefinite matrix definite.
            self.shift = 0.0 if self.size > 0 else np.min(2 * self.A.diagonal() - abs(self.A).sum(axis=1))

    def definite(self):
        mass = sparse.eye_array(self.A.shape[0]) if self.B is None else self.B
        return csr(self.A - self.shift * mass) if self.shift else self.A

    def arpack(self, operator, basis, shift=0.0, **options):
        tol = self.residual / self.length / max(abs(self.size - shift), self.residual * 1e6)
        start = self.block.sum(axis=1)
        ncv = basis + 2 * (self.count - 1)
        return self.ordered(
            *eigsh(operator, self.count, self.B, v0=start, ncv=ncv, tol=tol, maxiter=10**7, **options)
        )

    def ordered(self, values, vectors):
        return vectors[:, np.argsort(values)].reshape(self.shape)


def lanczos(problem, basis):
    pairs = Eigenproblem(problem)

    def run():
        operator = Counted(pairs.A)
        return Outcome(pairs.arpack(operator, basis, which="SA"), operator.products)

    return run


def superlu(matrix):
    """A symmetric ordering without pivoting halves the fill of the factorisation that eigsh would make."""
    return splu(matrix.T, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve


def our_factors(matrix):
    """What this library would use: PARDISO for a large matrix if it is installed, and its own solves."""
    from riemann_symbolic.preconditioning.factors.direct import Factorizer

    return Factorizer(definite=True).factorize(matrix).solve


def shift_invert(problem, basis, library="superlu"):
    pairs, factorize = Eigenproblem(problem), {"superlu": superlu, "ours": our_factors}[library]
    factorize(poisson((40, 40)))(np.ones(1600))

    def run():
        inverse = Counted(LinearOperator(pairs.A.shape, factorize(pairs.definite()), dtype=float))
        answer = pairs.arpack(pairs.A, basis, pairs.shift, sigma=pairs.shift, OPinv=inverse)
        return Outcome(answer, inverse.products)

    return run


PRECONDITIONERS = {
    "classical": lambda A: pyamg.ruge_stuben_solver(A).aspreconditioner(),
    "aggregation": lambda A: pyamg.smoothed_aggregation_solver(A).aspreconditioner(),
    "blocks": lambda A: pyamg.smoothed_aggregation_solver(A.tobsr((3, 3))).aspreconditioner(),
    "diagonal": lambda A: sparse.diags_array(1 / A.diagonal()),
    "none": lambda A: None,
}


def preconditioned(problem, multigrid):
    pairs = Eigenproblem(problem)

    def run():
        operator, M = Counted(pairs.A), PRECONDITIONERS[multigrid](pairs.definite())
        options = {"tol": pairs.residual, "maxiter": 10**5, "largest": False}
        found = lobpcg(operator, pairs.block.copy(), pairs.B, M, **options)
        return Outcome(pairs.ordered(*found), operator.products)

    return run


def davidson(problem, multigrid, method, block):
    """PRIMME."""
    import primme

    pairs = Eigenproblem(problem)
    options = {"which": "SA", "method": f"PRIMME_{method}", "maxBlockSize": min(block, pairs.count)}
    options["convtest"] = lambda value, vector, residual: residual <= pairs.residual

    def run():
        operator, M = Counted(pairs.A), PRECONDITIONERS[multigrid](pairs.definite())
        found = primme.eigsh(operator, pairs.count, pairs.B, v0=pairs.block, OPinv=M, **options)
        return Outcome(pairs.ordered(*found), operator.products)

    return run


def singular(problem, solver):
    w = problem.data["w"]
    relative = problem.tol / abs(problem.optimum)
    # svds squares the tolerance before it hands it to either solver. They start on different sides.
    start = problem.start["Q" if solver == "arpack" else "P"].sum(axis=1)
    options = {"maxiter": 100 + 10 * len(w)} if solver == "propack" else {}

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
