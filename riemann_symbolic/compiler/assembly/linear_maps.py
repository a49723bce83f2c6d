"""Matrices as the assembler holds them: a number or a 1-D array for a diagonal, else CSR or dense."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csr_array

from ...native.lanes import WIDTH, axpy, load, splat, store
from ...native.launch import run_once
from ...native.pointers import integers, reals, words
from ...native.store import ordered_kernel

Map = Any


def is_diagonal(a: Map) -> bool:
    return np.ndim(a) < 2


def as_matrix(a: Map, size: int) -> Any:
    """`size` is needed for a diagonal only."""
    if not is_diagonal(a):
        return a
    steps = np.arange(size + 1, dtype=np.int32)
    return csr_array((np.array(np.broadcast_to(a, size)), steps[:-1], steps), shape=(size, size))


def with_entries(pattern: csr_array, data: np.ndarray) -> csr_array:
    """SciPy sorts indices in place whenever it likes, so only sorted ones may be shared."""
    if not pattern.has_canonical_format:
        return csr_array((data, pattern.indices.copy(), pattern.indptr.copy()), shape=pattern.shape)
    matrix = csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)
    matrix.has_canonical_format = True
    return matrix


def arrays_of(matrix: csr_array) -> list[np.ndarray]:
    """The row starts, columns and real entries, as kernels read them."""
    parts = (matrix.indptr, np.int32), (matrix.indices, np.int32), (matrix.data, np.float64)
    return [np.ascontiguousarray(array, dtype) for array, dtype in parts]


def times(a: Map, b: Map) -> Map:
    if np.ndim(a) == 0 or np.ndim(b) == 0:
        number, other = (a, b) if np.ndim(a) == 0 else (b, a)
        if number == 1:
            return other
        return with_entries(other, number * other.data) if sparse.issparse(other) else number * other
    if is_diagonal(a):
        if sparse.issparse(b):
            return with_entries(b, b.data * np.repeat(a, np.diff(b.indptr)))
        return a * b if is_diagonal(b) else a[:, None] * b
    if is_diagonal(b):
        return with_entries(a, a.data * b[a.indices]) if sparse.issparse(a) else a * b
    return a @ b


def plus(a: Map, b: Map) -> Map:
    if is_diagonal(a) == is_diagonal(b):
        return a + b
    return plus_diagonal(b, a) if is_diagonal(a) else plus_diagonal(a, b)


@ordered_kernel
def _add_diagonal(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """Counts the rows that have no place for it."""
    frame = words(table)
    indptr, indices, data = integers(frame[0]), integers(frame[1]), reals(frame[2])
    diagonal, out = reals(frame[3]), reals(frame[4])
    for i in range(start, stop):
        k, end, rest = indptr[i], indptr[i + 1], diagonal[i]
        while k < end:
            share = rest if indices[k] == i else 0.0
            out[k], rest = data[k] + share, rest - share
            k += 1
        if rest != 0:
            reals(sums)[0] += 1


def plus_diagonal(matrix: Any, diagonal: Map) -> Any:
    """Where the diagonal is stored already, this keeps the pattern, in a third of SciPy's time."""
    size = matrix.shape[0]
    if isinstance(matrix, csr_array) and np.result_type(matrix.dtype, diagonal) == np.float64 and matrix.nnz:
        values, data = np.array(np.broadcast_to(diagonal, size), np.float64), np.empty(matrix.nnz)
        if not run_once(_add_diagonal, size, [*arrays_of(matrix), values, data], 2 * matrix.nnz)[0]:
            return with_entries(matrix, data)
    return matrix + as_matrix(diagonal, size)


def row_counts(a: Any) -> np.ndarray:
    return np.diff(a.indptr) if sparse.issparse(a) else np.full(a.shape[0], a.shape[1])


def column_counts(a: Any) -> np.ndarray:
    return np.bincount(a.indices, minlength=a.shape[1]) if sparse.issparse(a) else row_counts(a.T)


def selection(places: np.ndarray, size: int) -> csr_array:
    """Row k picks entry places[k]."""
    return csr_array((np.ones(places.size), places.ravel(), np.arange(places.size + 1)), (places.size, size))


def block_diagonal(blocks: np.ndarray) -> csr_array:
    count, height, width = blocks.shape
    if not blocks.size:
        return csr_array((count * height, count * width))
    steps = np.arange(count + 1, dtype=np.int32)
    return sparse.bsr_array((blocks, steps[:-1], steps), shape=(count * height, count * width)).tocsr()


def on_columns(matrix: Any, columns: int) -> Any:
    """V ↦ matrix·V, on the rows of V laid end to end."""
    if columns == 1:
        return matrix
    matrix = csr_array(matrix)
    rows = matrix[np.repeat(np.arange(matrix.shape[0]), columns)]
    offsets = np.repeat(np.tile(np.arange(columns, dtype=np.int32), matrix.shape[0]), np.diff(rows.indptr))
    shape = rows.shape[0], matrix.shape[1] * columns
    return csr_array((rows.data, rows.indices * columns + offsets, rows.indptr), shape)


def real_form(plain: Any, conjugated: Any, to_complex: bool, from_complex: bool) -> Any:
    """Of v ↦ plain·v + conjugated·v̄, on real and imaginary parts side by side. Either may be None."""
    if not (to_complex or from_complex):
        return plain.real if plain.dtype.kind == "c" else plain
    terms = []
    for matrix, sign in ((plain, 1), (conjugated, -1)):
        if matrix is not None:
            for part, turn in ((matrix.real, [[1, 0], [0, sign]]), (matrix.imag, [[0, -sign], [1, 0]])):
                small = csr_array(np.array(turn, float)[: 1 + to_complex, : 1 + from_complex])
                terms.append(sparse.kron(csr_array(part), small, "csr"))
    return sum(terms[1:], terms[0])


# Longer rows are sorted and searched. One that sums over all unknowns is met from every block.
_LONG_ROW = 200


@ordered_kernel
def _row_blocks(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame = words(table)
    starts, middles, weights = integers(frame[0]), integers(frame[1]), reals(frame[2])
    indptr, indices, data = integers(frame[3]), integers(frame[4]), reals(frame[5])
    out, height, width = reals(frame[6]), frame[7], frame[8]
    for i in range(start, stop):
        for a in range(height):
            for e in range(starts[i], starts[i + 1]):
                row = middles[e] * height + a
                first, last = indptr[row], indptr[row + 1]
                if last - first > _LONG_ROW:
                    beyond = last
                    while first < beyond:
                        half = (first + beyond) // 2
                        first, beyond = (half + 1, beyond) if indices[half] < i * width else (first, half)
                    last = min(last, first + width)
                for k in range(first, last):
                    b = indices[k] - i * width
                    if 0 <= b < width:
                        out[(i * height + a) * width + b] += weights[e] * data[k]


def _by_parts(function: Callable[..., np.ndarray], *factors: Any) -> np.ndarray:
    """A function that is linear in each real factor, for complex ones too."""
    for k, factor in enumerate(factors):
        if factor.dtype.kind == "c":
            real, imaginary = (
                _by_parts(function, *factors[:k], part, *factors[k + 1 :])
                for part in (factor.real, factor.imag)
            )
            return real + 1j * imaginary
    return function(*factors)


def row_blocks(mixing: Any, inner: Any, height: int, width: int) -> np.ndarray:
    """The diagonal height × width blocks of `on_columns(mixing, height) @ inner`, without the others."""

    def real(mixing: csr_array, inner: csr_array) -> np.ndarray:
        if row_counts(inner).max(initial=0) > _LONG_ROW and not inner.has_canonical_format:
            (inner := inner.copy()).sum_duplicates()
        out, arrays = np.zeros((mixing.shape[0], height, width)), arrays_of(mixing) + arrays_of(inner)
        run_once(
            _row_blocks, len(out), [*arrays, out, height, width], mixing.nnz * height + inner.nnz, arrays[0]
        )
        return out

    return _by_parts(real, csr_array(mixing), csr_array(inner))


def diagonal_blocks(matrix: Any, count: int) -> np.ndarray:
    return row_blocks(as_matrix(1.0, count), matrix, matrix.shape[0] // count, matrix.shape[1] // count)


@ordered_kernel
def _outer_sums(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame = words(table)
    indptr, indices, data = integers(frame[0]), integers(frame[1]), reals(frame[2])
    left, right, out, height, width = reals(frame[3]), reals(frame[4]), reals(frame[5]), frame[6], frame[7]
    for i in range(start, stop):
        for j in range(0, width, WIDTH):
            for a in range(height):
                k, end, total = indptr[i], indptr[i + 1], splat(0.0)
                while k < end:
                    row = load(right, indices[k] * width + j, width - j)
                    total = axpy(data[k] * left[indices[k] * height + a], row, total)
                    k += 1
                store(out, (i * height + a) * width + j, width - j, total)


def outer_sums(weights: csr_array, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each row i, Σⱼ weights[i, j]·left[j]ᵀ·right[j]."""

    def real(weights: csr_array, *factors: np.ndarray) -> np.ndarray:
        out, arrays = np.empty((weights.shape[0], left.shape[1], right.shape[1])), arrays_of(weights)
        arrays += [np.ascontiguousarray(factor) for factor in factors]
        run_once(
            _outer_sums, len(out), [*arrays, out, *out.shape[1:]], weights.nnz * left.shape[1], arrays[0]
        )
        return out

    return _by_parts(real, weights, left, right)
