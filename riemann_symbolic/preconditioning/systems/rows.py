"""What preconditioners need to know of each row of a matrix, from one pass over it.

SciPy would make a copy of the matrix for each of these, which at a million unknowns was measured to cost
as much as the rest of a multigrid set-up.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from ...native.launch import run_once
from ...native.pointers import integers, reals, words
from ...native.store import ordered_kernel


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
    if not sparse.issparse(matrix) or matrix.dtype != np.float64 or matrix.nnz == 0:
        diagonal = matrix.diagonal()
        moduli, sums = (np.asarray(m.sum(axis=1)).ravel() for m in (abs(matrix), matrix))
        return Rows(diagonal, moduli - np.abs(diagonal), sums - diagonal, 0)
    matrix, n = matrix.tocsr(), matrix.shape[0]
    indptr, indices = (np.ascontiguousarray(a, np.int32) for a in (matrix.indptr, matrix.indices))
    data, out = np.ascontiguousarray(matrix.data), np.empty((3, n))
    sums = run_once(_survey, n, [indptr, indices, data, out, n], 2 * matrix.nnz, indptr)
    return Rows(out[0], out[1], out[2], int(sums[0]))


def resembles_laplacian(rows: Rows) -> bool:
    """Whether in most rows the couplings oppose the diagonal in sign, so that smooth vectors are constant."""
    unopposed = rows.couplings + np.sign(rows.diagonal.real.sum()) * rows.sums.real
    return bool(np.mean(unopposed <= 0.4 * np.abs(rows.diagonal)) >= 0.8)


def plus_diagonal(matrix: Any, diagonal: np.ndarray) -> Any:
    if not sparse.issparse(matrix):
        return matrix + np.diag(diagonal)
    steps = np.arange(len(diagonal) + 1, dtype=np.int32)
    return matrix + sparse.csr_array((diagonal, steps[:-1], steps), shape=matrix.shape)


def nudge(norms: np.ndarray, size: float) -> np.ndarray:
    """A diagonal that is `size` times each row's own scale."""
    return size * np.where(norms > 0, norms, norms.mean() or 1.0)
