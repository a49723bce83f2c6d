"""Sparse and dense factorisations, and what one would cost before it is attempted."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from ...memory import memory_limit
from ..interface import SetupFailed
from .triangular import SymmetricFactors

_BYTES_PER_ENTRY = 24


class Fill(NamedTuple):
    """The entries of the factors, and the multiply-adds that make them."""

    entries: float
    flops: float


def fits_in_memory(fill: Fill) -> bool:
    # SuperLU counts the entries of its factors in 32 bits.
    return fill.entries < 1e9 and fill.entries * _BYTES_PER_ENTRY < memory_limit() / 2


def estimate_fill(matrix: Any, pivoting: bool) -> Fill:
    """From the profile in reverse Cuthill–McKee order, whose widths are the sizes of separators.

    The profile bounds the fill. A minimum-degree order does better on meshes, where the fill goes with the
    square of the widest separator and the work with its cube; the constants are fitted to 2-D and 3-D grids.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n = matrix.shape[0]
    if not sparse.issparse(matrix):
        return Fill(n * n, n**3 / 30)
    graph = sparse.csr_array(
        (np.ones(matrix.nnz, np.int8), matrix.indices, matrix.indptr), shape=matrix.shape
    )
    graph = graph + graph.T if pivoting else graph
    # Dense rows go last in any good order, where each adds one row to the factors.
    is_dense = np.diff(graph.indptr) > max(50, 10 * math.sqrt(n))
    hubs = int(is_dense.sum())
    graph = graph[~is_dense][:, ~is_dense] if hubs else graph
    widths = np.zeros(1)
    if graph.nnz:
        rank = np.empty(n - hubs, np.int32)
        rank[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(n - hubs, dtype=np.int32)
        filled = np.flatnonzero(np.diff(graph.indptr))
        first = np.minimum(np.minimum.reduceat(rank[graph.indices], graph.indptr[filled]), rank[filled])
        # The front at step k: rows that have been reached, but not yet eliminated.
        widths = np.cumsum(np.bincount(first, minlength=n) - np.bincount(rank[filled], minlength=n)).astype(
            float
        )
    widest = widths.max()
    # A network with hardly more edges than a tree has wide fronts, but little fill.
    meshing = min(1.0, max(matrix.nnz / n - 3, 0.2) / 2)
    below = max(min(widths.sum(), 16 * widest**2 + 3 * matrix.nnz) * meshing**2, matrix.nnz / 2)
    entries = 2 * (below + n * (hubs + 1))
    flops = min(widths @ widths, 12 * widest**3 + 30 * entries) * meshing**3 + hubs * entries
    return Fill(entries * (2 if pivoting else 1), flops * (4 if pivoting else 1))


class Factors(NamedTuple):
    solve: Callable[[np.ndarray], np.ndarray]
    entries: int
    symmetric: SymmetricFactors | None = None


def factorize(matrix: Any, definite: bool) -> Factors:
    """With `definite`, succeeds only if the matrix is positive definite."""
    try:
        factors = (
            _sparse_factors(matrix, definite) if sparse.issparse(matrix) else _dense_factors(matrix, definite)
        )
    except (RuntimeError, MemoryError, SystemError, la.LinAlgError) as error:
        raise SetupFailed(str(error) or type(error).__name__) from None

    def solve(b: np.ndarray) -> np.ndarray:
        if b.dtype.kind == "c" and matrix.dtype.kind != "c":
            return factors.solve(b.real) + 1j * factors.solve(b.imag)
        return factors.solve(b)

    return factors._replace(solve=solve)


def _sparse_factors(matrix: Any, definite: bool) -> Factors:
    matrix = sparse.csc_array(matrix)
    if not definite:
        lu = splu(matrix, permc_spec="COLAMD")
        return Factors(lu.solve, lu.nnz)
    if not matrix.diagonal().real.min() > 0:
        raise SetupFailed("the matrix is not positive definite")
    # Without pivoting this is LDLᵀ, and the pivots have the signs of the eigenvalues.
    lu = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    upper = lu.U
    if not (np.array_equal(lu.perm_r, lu.perm_c) and upper.diagonal().real.min() > 0):
        raise SetupFailed("the matrix is not positive definite")
    if matrix.dtype.kind == "c":
        return Factors(lu.solve, lu.nnz)
    symmetric = SymmetricFactors(upper, lu.perm_c)
    return Factors(symmetric.solve, lu.nnz, symmetric)


def _dense_factors(matrix: np.ndarray, definite: bool) -> Factors:
    if definite:
        cholesky = la.cho_factor(matrix, check_finite=False)
        return Factors(lambda b: la.cho_solve(cholesky, b, check_finite=False), matrix.size)
    lu, pivots, singular = la.get_lapack_funcs("getrf", [matrix])(matrix)
    if singular:
        raise SetupFailed("the matrix is singular")
    return Factors(lambda b: la.lu_solve((lu, pivots), b, check_finite=False), matrix.size)
