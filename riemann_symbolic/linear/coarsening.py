"""The levels of algebraic multigrid, from PyAMG.

Rough coefficients need its classical coarsening. Otherwise smoothed aggregation is as good and far cheaper
to set up. There only PyAMG's aggregates are used: its driver converts each level to block storage and back,
and on a million unknowns was measured to take four times as long as the few products below.
"""

from __future__ import annotations

import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from ..native.team import team
from .columns import plus_diagonal, row_norms
from .direct import SetupFailed

_COARSEST, _MAX_LEVELS = 60, 25
# A coupling is strong from this fraction of the largest in its row.
_STRONG = 0.25
_MESH_DEGREE = 40
_THREADED_FROM = 200_000


class Level(NamedTuple):
    matrix: Any
    norms: np.ndarray
    prolongation: Any = None
    restriction: Any = None


def resembles_laplacian(matrix: Any) -> bool:
    """Whether couplings mostly oppose the diagonal in sign, and rows nearly sum to zero or more.

    Smooth vectors are then nearly constant, which is what aggregation assumes.
    """
    diagonal = matrix.diagonal().real
    signs, sizes = np.sign(diagonal.sum()), np.abs(diagonal)
    deficit = np.abs(signs * (matrix @ np.ones(len(diagonal))).real - (2 * sizes - row_norms(matrix)))
    return bool(np.mean(deficit <= 0.4 * sizes) >= 0.8)


def _weak_entries(matrix: Any) -> np.ndarray:
    """Where in `matrix.data` the couplings lie that are weak in both their row and their column."""
    counts = np.diff(matrix.indptr)
    on_diagonal = matrix.indices == np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    sizes = np.abs(matrix.data, dtype=np.float32)
    sizes[on_diagonal] = 0
    threshold = _STRONG * np.maximum.reduceat(sizes, matrix.indptr[:-1])
    weak = np.flatnonzero((sizes < np.repeat(threshold, counts)) & ~on_diagonal)
    return weak[sizes[weak] < threshold[matrix.indices[weak]]]


def _without(matrix: Any, weak: np.ndarray) -> Any:
    """They move onto the diagonal, which keeps the row sums."""
    if not len(weak):
        return matrix
    rows = np.searchsorted(matrix.indptr, weak, side="right") - 1
    strong = matrix.copy()
    strong.data[weak] = 0
    return plus_diagonal(strong, np.bincount(rows, matrix.data[weak], matrix.shape[0]))


def _by_rows(function: Any, matrix: Any) -> Any:
    """SciPy's sparse products release the GIL, so blocks of rows run side by side."""
    threads = team.start() if matrix.nnz >= _THREADED_FROM else 1
    if threads == 1:
        return function(matrix)
    cuts = np.arange(threads + 1) * matrix.shape[0] // threads

    def block(k: int) -> Any:
        indptr = matrix.indptr[cuts[k] : cuts[k + 1] + 1]
        part = slice(indptr[0], indptr[-1])
        arrays = (matrix.data[part], matrix.indices[part], indptr - indptr[0])
        return function(sparse.csr_array(arrays, shape=(len(indptr) - 1, matrix.shape[1])))

    with ThreadPoolExecutor(threads) as pool:
        return sparse.vstack(list(pool.map(block, range(threads))), format="csr")


def _prolongation(matrix: Any, strong: Any, norms: np.ndarray) -> Any:
    from pyamg.aggregation.aggregate import standard_aggregation

    aggregates = standard_aggregation(strong)[0].astype(np.float64)
    smoothing = _by_rows(lambda rows: rows @ aggregates, strong)
    # On a graph without locality, smoothing makes the next level nearly dense, as a few of its rows show.
    count = aggregates.shape[1]
    sample = np.linspace(0, count - 1, min(count, 50)).astype(int)
    if (smoothing[:, sample].T.tocsr() @ matrix @ smoothing).nnz * count > len(sample) * max(matrix.nnz, 1e4):
        return aggregates
    norms = norms if strong is matrix else row_norms(strong)
    smoothing.data *= np.repeat(4 / 3 / np.where(norms > 0, norms, 1.0), np.diff(smoothing.indptr))
    return aggregates - smoothing


def _classical(matrix: Any) -> list[Level]:
    from pyamg import ruge_stuben_solver

    options = {"max_coarse": _COARSEST, "max_levels": _MAX_LEVELS, "presmoother": None, "postsmoother": None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        levels = ruge_stuben_solver(matrix, CF=("RS", {"second_pass": True}), **options).levels
    return [Level(at.A, row_norms(at.A), getattr(at, "P", None), getattr(at, "R", None)) for at in levels]


def hierarchy(matrix: Any) -> list[Level]:
    """From a CSR matrix with 32-bit indices and a positive diagonal."""
    levels: list[Level] = []
    while matrix.shape[0] > _COARSEST and len(levels) < _MAX_LEVELS:
        norms, weak = row_norms(matrix), _weak_entries(matrix)
        is_rough = (
            not levels and len(weak) > 0.02 * matrix.nnz and np.diff(matrix.indptr).max() <= _MESH_DEGREE
        )
        if is_rough and resembles_laplacian(matrix):
            return _classical(matrix)
        prolongation = _prolongation(matrix, _without(matrix, weak), norms)
        if not prolongation.nnz:
            break
        levels.append(Level(matrix, norms, prolongation, prolongation.T.tocsr()))
        matrix = _galerkin(levels[-1])
        if not matrix.diagonal().min() > 0:
            raise SetupFailed("the matrix is not positive definite")
    return [*levels, Level(matrix, row_norms(matrix))]


def _galerkin(level: Level) -> Any:
    return _by_rows(lambda rows: rows @ level.matrix @ level.prolongation, level.restriction)
