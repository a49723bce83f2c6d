"""The levels of algebraic multigrid, from PyAMG.

Rough coefficients need its classical coarsening. Otherwise smoothed aggregation is as good and far cheaper
to set up. There only PyAMG's aggregates are used: its driver converts each level to block storage and back,
and on a million unknowns was measured to take four times as long as the few products below.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from ...compiler.assembly.linear_maps import plus_diagonal
from ...errors import SetupFailed
from ...native.quiet import warnings_ignored
from ...runtime.data import with_kernel_indices
from ..rows import WEAK, resembles_laplacian, rows_of
from .products import product

COARSEST, MAX_LEVELS = 60, 25
# Coarsening may stall above that. Up to this many rows the last level is still inverted.
LARGEST_INVERTED = 1200
_MESH_DEGREE = 40
# Classical interpolation takes a row below this share of the largest for zero, and prints complaints.
_NEGLIGIBLE_ROW = 1e-15


class Level(NamedTuple):
    matrix: Any
    norms: np.ndarray
    prolongation: Any = None
    restriction: Any = None


def _weak_entries(matrix: Any) -> np.ndarray:
    """Where in `matrix.data` the couplings lie that are weak in both their row and their column."""
    counts = np.diff(matrix.indptr)
    on_diagonal = matrix.indices == np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    sizes = np.abs(matrix.data)
    sizes[on_diagonal] = 0
    threshold = WEAK * np.maximum.reduceat(sizes, matrix.indptr[:-1])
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


def _prolongation(matrix: Any, strong: Any, norms: np.ndarray) -> Any:
    from pyamg.aggregation.aggregate import standard_aggregation

    aggregates = standard_aggregation(strong)[0].astype(np.float64)
    smoothing = product(strong, aggregates)
    # On a graph without locality, smoothing makes the next level nearly dense, as a few of its rows show.
    count = aggregates.shape[1]
    sample = np.linspace(0, count - 1, min(count, 50)).astype(int)
    if (smoothing[:, sample].T.tocsr() @ matrix @ smoothing).nnz * count > len(sample) * max(matrix.nnz, 1e4):
        return aggregates
    return _stepped(aggregates, smoothing, norms if strong is matrix else rows_of(strong).norms, 4 / 3)


def smoothed(matrix: Any, tentative: Any, norms: np.ndarray, weight: float) -> Any:
    return _stepped(tentative, product(matrix, tentative), norms, weight)


def _stepped(tentative: Any, image: Any, norms: np.ndarray, weight: float) -> Any:
    image.data *= np.repeat(weight / np.where(norms > 0, norms, 1.0), np.diff(image.indptr))
    return tentative - image


def _classical(matrix: Any, coarsest: float) -> list[Level]:
    from pyamg import ruge_stuben_solver

    options = {"max_coarse": coarsest, "max_levels": MAX_LEVELS, "presmoother": None, "postsmoother": None}
    with warnings_ignored():
        # It has absolute thresholds, and may reorder its argument.
        scale = matrix.data.max()
        levels = ruge_stuben_solver(matrix / scale, CF=("RS", {"second_pass": True}), **options).levels
    transfers = [(level.P, level.R) for level in levels[:-1]] + [(None, None)]
    matrices = [level.A * scale for level in levels]
    return [Level(a, rows_of(a).norms, *pair) for a, pair in zip(matrices, transfers, strict=True)]


def hierarchy(matrix: Any, coarsest: float = COARSEST) -> list[Level]:
    matrix = with_kernel_indices(sparse.csr_array(matrix))
    levels: list[Level] = []
    while True:
        rows = rows_of(matrix)
        if not rows.diagonal.min() > 0:
            raise SetupFailed("the matrix is not positive definite")
        if matrix.shape[0] <= coarsest or len(levels) == MAX_LEVELS:
            break
        has_weak = rows.weak_count > 1e-3 * matrix.nnz
        weak = _weak_entries(matrix) if has_weak else np.zeros(0, int)
        is_rough = not levels and len(weak) > 0.02 * matrix.nnz and resembles_laplacian(rows)
        is_rough = is_rough and rows.diagonal.min() > _NEGLIGIBLE_ROW * rows.diagonal.max()
        if is_rough and np.diff(matrix.indptr).max() <= _MESH_DEGREE:
            return _classical(matrix, coarsest)
        prolongation = _prolongation(matrix, _without(matrix, weak), rows.norms)
        if not prolongation.nnz:
            break
        levels.append(Level(matrix, rows.norms, prolongation, prolongation.T.tocsr()))
        matrix = product(levels[-1].restriction, matrix, prolongation)
    return [*levels, Level(matrix, rows.norms)]
