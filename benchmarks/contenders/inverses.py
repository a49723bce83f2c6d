"""Approximate inverses of a sparse matrix, from SciPy and PyAMG. Each is a function of a vector."""

import numpy as np
import pyamg
from pyamg.relaxation.relaxation import gauss_seidel
from scipy.sparse.linalg import splu

COARSEST = {"max_coarse": 300, "max_levels": 25, "coarse_solver": "splu"}


def multigrid(hierarchy, visits=1):
    """PyAMG's V or W cycle, without the two residual norms that `aspreconditioner` computes around it."""
    *levels, coarsest = hierarchy.levels
    # SciPy multiplies faster by CSR than by small blocks, and PyAMG smooths faster.
    operators = [(level.A.tocsr(), level.R.tocsr(), level.P.tocsr()) for level in levels]

    def cycle(b, depth=0):
        if depth == len(levels):
            return hierarchy.coarse_solver(coarsest.A, b)
        (A, R, P), level, x = operators[depth], levels[depth], np.zeros_like(b)
        level.presmoother(A, x, b)
        coarse = R @ (b - A @ x)
        correction = cycle(coarse, depth + 1)
        if visits == 2 and depth + 1 < len(levels):
            correction += cycle(coarse - operators[depth + 1][0] @ correction, depth + 1)
        x += P @ correction
        level.postsmoother(A, x, b)
        return x

    return cycle


def smoothers(sweep):
    """Forward before and backward after is symmetric too, at half the cost of symmetric sweeps."""
    after = "backward" if sweep == "forward" else sweep
    return {
        "presmoother": ("gauss_seidel", {"sweep": sweep}),
        "postsmoother": ("gauss_seidel", {"sweep": after}),
    }


def classical(A, sweep, second_pass):
    splitting = ("RS", {"second_pass": second_pass})
    return multigrid(pyamg.ruge_stuben_solver(A, CF=splitting, **smoothers(sweep), **COARSEST))


def aggregation(A, sweep, prolongation, visits, modes=None):
    smooth = {
        # Local weights save the estimate of a spectral radius, which is most of the set-up.
        "local": ("jacobi", {"weighting": "local", "omega": 1.8}),
        "spectral": "jacobi",
        "energy": ("energy", {"maxiter": 2}),
        "plain": None,
    }[prolongation]
    options = {"B": modes, "smooth": smooth, "improve_candidates": None}
    return multigrid(pyamg.smoothed_aggregation_solver(A, **options, **smoothers(sweep), **COARSEST), visits)


def air(A, degree):
    restrict = ("air", {"theta": 0.05, "degree": degree})
    return pyamg.air_solver(A, restrict=restrict, **COARSEST).aspreconditioner().matvec


def lu(A):
    # Every pattern here is symmetric, and no matrix needs pivoting. Transposing CSR gives CSC for free.
    factors = splu(A.tocsr().T, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return lambda b: factors.solve(b, "T")


def jacobi(A):
    """The inverse of the diagonal, or of the diagonal blocks of a block-diagonal BSR matrix."""
    if A.format != "bsr":
        scale = 1 / A.diagonal()
        return lambda b: scale * b
    inverse = A.copy()
    inverse.data = np.linalg.inv(A.data)
    return inverse.dot


def symmetric_gauss_seidel(A):
    def apply(b):
        x = np.zeros_like(b)
        gauss_seidel(A, x, b, sweep="symmetric")
        return x

    return apply
