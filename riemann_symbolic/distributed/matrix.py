"""A sparse matrix of which each rank holds its rows. It has as much of SciPy's interface as the library uses.

Whatever needs another rank's entries is collective: products, the transpose, and `size`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csr_array

from ..native.spans import Array
from .ghosts import Columns
from .spread import Spread


def _csr(data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> csr_array:
    """Without SciPy's copies and changes of type."""
    matrix = csr_array(tuple(map(int, shape)), dtype=data.dtype)
    matrix.indptr, matrix.indices = (np.ascontiguousarray(a, np.int32) for a in (indptr, indices))
    matrix.data = np.ascontiguousarray(data)
    return matrix


class SpreadMatrix:
    """`local` numbers its columns as `columns` does, and has them in that order within each row."""

    ndim = 2
    # NumPy's numbers then leave their products to this class.
    __array_ufunc__ = None

    def __init__(self, local: Any, rows: Spread, columns: Columns) -> None:
        local = local.tocsr()
        local.sum_duplicates()
        self.local = _csr(local.data, local.indices, local.indptr, local.shape)
        self.rows, self.columns, self.shape = rows, columns, (rows.share, columns.span.share)
        self.indptr, self.indices, self.data = self.local.indptr, self.local.indices, self.local.data
        self.dtype, self.nnz = self.data.dtype, self.local.nnz
        self._shifted: dict[int, Array] = {}

    @classmethod
    def numbered_globally(cls, own: csr_array, rows: Spread, cols: Spread) -> SpreadMatrix:
        """It takes over the memory of `own`."""
        indices = own.indices
        foreign = np.flatnonzero((indices < cols.start) | (indices >= cols.stop))
        ghosts, places = np.unique(indices[foreign], return_inverse=True)
        columns = Columns(cols, ghosts)
        indices -= cols.start
        indices[foreign] = columns.count + places
        return cls(_csr(own.data, indices, own.indptr, (own.shape[0], columns.width)), rows, columns)

    @classmethod
    def of_diagonal(cls, entries: Array, span: Spread) -> SpreadMatrix:
        steps = np.arange(len(entries) + 1)
        return cls(_csr(entries.copy(), steps[:-1], steps, (len(entries),) * 2), span, Columns(span))

    def with_global_columns(self) -> csr_array:
        """It shares the entries, so its rows must not be sorted in place."""
        numbers = self.columns.global_numbers(self.indices)
        return _csr(self.data, numbers, self.indptr, (self.shape[0], self.columns.span.total))

    def like(self, local: Any) -> SpreadMatrix:
        return SpreadMatrix(local, self.rows, self.columns)

    def with_data(self, data: Array) -> SpreadMatrix:
        return self.like(_csr(data, self.indices, self.indptr, self.local.shape))

    @cached_property
    def size(self) -> int:
        """The stored entries of all ranks."""
        return int(self.rows.sum(self.local.nnz))

    @cached_property
    def interior(self) -> tuple[int, int]:
        """The longest run of rows that touch no ghost."""
        touching = (
            np.searchsorted(self.indptr, np.flatnonzero(self.indices >= self.columns.count), "right") - 1
        )
        fences = np.r_[-1, touching, self.shape[0]]
        k = int(np.diff(fences).argmax())
        return int(fences[k]) + 1, int(fences[k + 1])

    def shifted_indices(self, offset: int) -> Array:
        """For ghosts that lie so many places further on."""
        if offset not in self._shifted:
            self._shifted[offset] = self.indices + (self.indices >= self.columns.count) * np.int32(offset)
        return self._shifted[offset]

    def own_block(self) -> csr_array:
        return self.local[:, : self.columns.count]

    def diagonal(self) -> Array:
        return self.local.diagonal()

    def sum(self, axis: int) -> Array:
        assert axis == 1
        return self.local.sum(axis=1)

    @property
    def real(self) -> SpreadMatrix:
        return self.with_data(self.data.real)

    def conj(self) -> SpreadMatrix:
        return self.with_data(self.data.conj())

    def __abs__(self) -> SpreadMatrix:
        return self.with_data(np.abs(self.data))

    def __neg__(self) -> SpreadMatrix:
        return self.with_data(-self.data)

    def __mul__(self, number: complex) -> SpreadMatrix:
        return self.with_data(self.data * number)

    __rmul__ = __mul__

    def __truediv__(self, number: complex) -> SpreadMatrix:
        return self.with_data(self.data / number)

    def __add__(self, other: Any) -> SpreadMatrix:
        """A SciPy matrix stands for a block on the diagonal."""
        if sparse.issparse(other):
            other = SpreadMatrix(other, self.rows, Columns(self.columns.span))
        (a, b), columns = aligned([self, other])
        return SpreadMatrix(a + b, self.rows, columns)

    @property
    def T(self) -> SpreadMatrix:
        own, cols, ranks = self.columns.count, self.columns.span, self.rows.ranks
        turned = self.local.T.tocsr()
        parcels: list[Any] = [None] * ranks.size
        for rank, part in self.columns.owners:
            block = turned[own + part.start : own + part.stop].tocoo()
            parcels[rank] = block.data, self.columns.ghosts[part][block.row], block.col + self.rows.start
        nothing = self.data[:0], np.zeros(0, int), np.zeros(0, int)
        data, row, col = map(np.concatenate, zip(nothing, *filter(None, ranks.deal(parcels)), strict=True))
        ghosts, places = np.unique(col, return_inverse=True)
        columns = Columns(self.rows, None if self.columns.is_own else ghosts)
        # What has arrived goes to the end of each row.
        order, end = np.lexsort((places, row)), turned.indptr[own]
        row = row[order] - cols.start
        slots, indptr = turned.indptr[row + 1], turned.indptr[: own + 1].copy()
        indptr[1:] += np.bincount(row, minlength=own).cumsum(dtype=indptr.dtype)
        data = np.insert(turned.data[:end], slots, data[order])
        indices = np.insert(turned.indices[:end], slots, columns.count + places[order])
        return SpreadMatrix(_csr(data, indices, indptr, (own, columns.width)), cols, columns)

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, SpreadMatrix):
            return self.local @ self.columns.extended(other)
        if self.columns.is_own:
            return SpreadMatrix(self.local @ other.local, self.rows, other.columns)
        right, ranks, plan = other.with_global_columns(), self.rows.ranks, self.columns.plan
        parcels: list[Any] = [None] * ranks.size
        for rank, part in plan.outgoing:
            parcels[rank] = right[plan.sent[part]]
        blocks = [right, *(block for block in ranks.deal(parcels) if block is not None)]
        indptr = np.cumsum(np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)]))
        data, indices = (np.concatenate([getattr(b, name) for b in blocks]) for name in ("data", "indices"))
        fetched = _csr(data, indices, indptr, (self.columns.width, right.shape[1]))
        # SciPy's product would hold arrays as long as the global columns.
        compact = SpreadMatrix.numbered_globally(fetched, other.rows, other.columns.span)
        return SpreadMatrix(self.local @ compact.local, self.rows, compact.columns)

    def product_entries(self, other: SpreadMatrix) -> float:
        """A bound on those of self @ other."""
        return float(
            self.rows.sum(self.columns.extended(np.diff(other.indptr))[self.indices].sum(dtype=float))
        )


def aligned(matrices: Sequence[SpreadMatrix]) -> tuple[list[csr_array], Columns]:
    """Their rows, with one numbering of the columns. The order of each one's entries is kept."""
    # Which plan is kept must not depend on this rank's ghosts.
    distinct = list(dict.fromkeys(m.columns for m in matrices if not m.columns.is_own)) or [
        matrices[0].columns
    ]
    columns = distinct[0]
    if len(distinct) > 1:
        columns = Columns(columns.span, np.unique(np.concatenate([c.ghosts for c in distinct])))
    locals_ = []
    for matrix in matrices:
        indices = matrix.indices
        if 0 < len(matrix.columns.ghosts) < len(columns.ghosts):
            places = columns.count + np.searchsorted(columns.ghosts, matrix.columns.ghosts)
            indices, foreign = indices.copy(), np.flatnonzero(indices >= columns.count)
            indices[foreign] = places[indices[foreign] - columns.count]
        locals_.append(_csr(matrix.data, indices, matrix.indptr, (matrix.shape[0], columns.width)))
    return locals_, columns
