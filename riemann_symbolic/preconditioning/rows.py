"""What preconditioners need to know of each row of a matrix, from one pass over it.

SciPy would make a copy of the matrix for each of these, which at a million unknowns was measured to cost
as much as the rest of a multigrid set-up.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from ..compiler.assembly.linear_maps import arrays_of
from ..distributed.matrix import SpreadMatrix
from ..native.launch import run_once
from ..native.pointers import integers, reals, words
from ..native.spans import WHOLE, Span
from ..native.store import ordered_kernel


class Rows(NamedTuple):
    diagonal: np.ndarray
    # Over the entries off the diagonal: the sum of their moduli, and their own sum.
    couplings: np.ndarray
    sums: np.ndarray
    # How many of them are below WEAK times the largest in their row.
    weak_count: int

    @property
    def norms(self) -> np.ndarray:
        return self.couplings + np.abs(self.diagonal)


WEAK = 0.25
_SAMPLES, _LARGE_BALL, _FASTER_THAN_A_MESH = 5, 2000, 1.5
# Entries per row of what is nearly a tree, and entries in all of what is small.
NEARLY_A_TREE, _SMALL = 4, 1e5


@ordered_kernel
def _survey(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame = words(table)
    indptr, indices, data = integers(frame[0]), integers(frame[1]), reals(frame[2])
    out, n, weak = reals(frame[3]), frame[4], 0
    for i in range(start, stop):
        diagonal = couplings = total = largest = 0.0
        k, end = indptr[i], indptr[i + 1]
        while k < end:
            value = 0.0 if indices[k] == i else data[k]
            diagonal += data[k] - value
            couplings, total, largest = couplings + abs(value), total + value, max(largest, abs(value))
            k += 1
        k = indptr[i]
        while k < end:
            weak += (indices[k] != i) & (abs(data[k]) < WEAK * largest)
            k += 1
        out[i], out[n + i], out[2 * n + i] = diagonal, couplings, total
    reals(sums)[0] = weak


def rows_of(matrix: Any) -> Rows:
    matrix = matrix.local if isinstance(matrix, SpreadMatrix) else matrix
    if not sparse.issparse(matrix) or matrix.dtype != np.float64 or matrix.nnz == 0:
        diagonal = matrix.diagonal()
        moduli, sums = (np.asarray(m.sum(axis=1)).ravel() for m in (abs(matrix), matrix))
        return Rows(diagonal, moduli - np.abs(diagonal), sums - diagonal, 0)
    matrix, n = matrix.tocsr(), matrix.shape[0]
    arrays, out = arrays_of(matrix), np.empty((3, n))
    sums = run_once(_survey, n, [*arrays, out, n], 2 * matrix.nnz, arrays[0])
    return Rows(out[0], out[1], out[2], int(sums[0]))


def resembles_laplacian(rows: Rows) -> bool:
    """Whether in most rows the couplings oppose the diagonal in sign, so that smooth vectors are constant."""
    unopposed = rows.couplings + np.sign(rows.diagonal.real.sum()) * rows.sums.real
    return bool(np.mean(unopposed <= 0.4 * np.abs(rows.diagonal)) >= 0.8)


def has_smooth_constants(rows: Rows) -> bool:
    """That, or as with elements of a higher order: rows that add up to zero, with few unopposed couplings."""
    sizes = np.abs(rows.diagonal)
    is_balanced = (np.abs(rows.diagonal + rows.sums) <= 0.05 * sizes) & (rows.couplings <= 2 * sizes)
    return resembles_laplacian(rows) or bool(np.mean(is_balanced) >= 0.8)


def without_zeros(sizes: np.ndarray, span: Span = WHOLE) -> np.ndarray:
    """An empty row gets the mean size."""
    return np.where(sizes > 0, sizes, span.mean(sizes) or 1.0)


def nudge(norms: np.ndarray, size: float, span: Span = WHOLE) -> np.ndarray:
    """A diagonal that is `size` times each row's own scale."""
    return size * without_zeros(norms, span)


def is_local(matrix: Any, back: Any = None) -> bool:
    """Whether neighbourhoods grow as on a mesh, and not exponentially as in a social or random graph.

    Only then do coarse levels stay sparse. A few rows show it. With `back`, the graph is that of matrix @
    back.
    """
    growths = []
    for start in np.random.default_rng(0).integers(matrix.shape[0], size=_SAMPLES):
        balls = [np.array([start])]
        while len(balls) < 5 and len(balls[-1]) < _LARGE_BALL:
            reached = matrix[balls[-1]].indices
            balls.append(np.union1d(balls[-1], reached if back is None else back[np.unique(reached)].indices))
        # In three dimensions, a ball grows with the cube of its radius.
        radius = len(balls) - 1
        growths.append(len(balls[-1]) / len(balls[-2]) / ((radius + 0.5) / (radius - 0.5)) ** 3)
    return bool(np.median(growths) <= _FASTER_THAN_A_MESH)


def is_scattered(matrix: Any) -> bool:
    """Whether it is large, and neither local nor nearly a tree, so that its factors fill in."""
    if matrix.size <= max(NEARLY_A_TREE * min(matrix.shape), _SMALL):
        return False
    rows = sparse.csr_array(matrix)
    if rows.shape[0] == rows.shape[1]:
        # Without a diagonal, its rows may merely be in another order than its columns.
        return bool(rows.diagonal().all()) and not is_local(rows)
    columns = rows.T.tocsr()
    return not (is_local(rows, columns) if rows.shape[0] < rows.shape[1] else is_local(columns, rows))
