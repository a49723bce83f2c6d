"""Matrices of data, applied to panels: sparse and dense ones, and their sums, products and inverses."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array

from ..native.lanes import WIDTH, store
from ..native.launch import Plan, address
from ..native.pointers import integers, reals, shift, words
from ..native.spans import WHOLE, Span, span_of
from ..native.store import ordered_kernel
from ..native.tiles import complex_row_times, sparse_rows
from .panels import Panel, new_panel

_ROWS = 128


@ordered_kernel
def _times_vector(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame = words(table)
    x, out = reals(frame[0]), reals(frame[1])
    indptr, indices, data = integers(frame[2]), integers(frame[3]), reals(frame[4])
    for i in range(start, stop):
        value, k, end = 0.0, indptr[i], indptr[i + 1]
        while k < end:
            value += data[k] * x[indices[k]]
            k += 1
        out[i] = value


@ordered_kernel
def _times_panel(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame = words(table)
    x, out, p = reals(frame[0]), reals(frame[1]), frame[5]
    indptr, indices, data = integers(frame[2]), integers(frame[3]), reals(frame[4])
    for lo in range(start, stop, _ROWS):
        sparse_rows(shift(out, lo * p), indptr, indices, data, x, lo, min(_ROWS, stop - lo), p)


@ordered_kernel
def _complex_times_panel(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame = words(table)
    x, out, p = reals(frame[0]), reals(frame[1]), frame[5]
    indptr, indices, data = integers(frame[2]), integers(frame[3]), reals(frame[4])
    for i in range(start, stop):
        for j in range(0, p, WIDTH):
            store(out, i * p + j, p - j, complex_row_times(data, indices, indptr[i], indptr[i + 1], x, p, j))


def floats(panel: Panel) -> np.ndarray:
    return panel.reshape(-1).view(np.float64)


class Operator(ABC):
    """One thread uses it at a time."""

    shape: tuple[int, int]
    # Whether it holds one of the user's operators.
    is_matrix_free = False

    @abstractmethod
    def apply(self, x: Panel, out: Panel) -> None: ...

    @abstractmethod
    def work(self, width: int) -> float:
        """The entries that a product touches."""

    @property
    def sparse_factors(self) -> list[csr_array] | None:
        """If it is nothing but their product."""
        return None

    def __matmul__(self, x: Panel) -> Panel:
        self.apply(x, out := new_panel(self.shape[0], x.shape[1], x.dtype.type))
        return out


class Sparse(Operator):
    def __init__(self, matrix: csr_array, threaded: bool = True) -> None:
        """With 32-bit indices."""
        self.matrix, self.shape, self._threaded = matrix, matrix.shape, threaded
        self._plans: dict[int, Plan] = {}

    @property
    def sparse_factors(self) -> list[csr_array]:
        return [self.matrix]

    def work(self, width: int) -> float:
        return self.matrix.nnz * -(-width // 4) + self.shape[0] * width

    def apply(self, x: Panel, out: Panel) -> None:
        matrix, p = self.matrix, x.shape[1] * x.itemsize // 8
        if p not in self._plans:
            kernel = (
                _times_vector
                if p == 1
                else _complex_times_panel
                if matrix.dtype.kind == "c"
                else _times_panel
            )
            frame = np.array([0, 0, *map(address, (matrix.indptr, matrix.indices, matrix.data)), p], np.int64)
            launch = span_of(self.shape[0]).product(
                matrix, kernel, frame, (0, 8 * p), int(self.work(p)), self._threaded
            )
            self._plans[p] = Plan(frame, [launch], [0])
        self._plans[p](floats(x), floats(out))


class Dense(Operator):
    def __init__(self, matrix: np.ndarray, columns: Span = WHOLE) -> None:
        self.matrix, self.shape, self._columns = matrix, matrix.shape, columns

    def work(self, width: int) -> float:
        return self.matrix.size * max(1, width / 8)

    def apply(self, x: Panel, out: Panel) -> None:
        if self.matrix.dtype.kind != "c":
            x, out = x.view(np.float64), out.view(np.float64)
        np.matmul(self.matrix, x, out=out)
        if self._columns.is_split:
            out[...] = self._columns.sum(out)


class Solve(Operator):
    # A guess at the entries of its factors, per row.
    _FILL = 200

    def __init__(self, rows: int, solve: Callable[[Panel], Panel]) -> None:
        self.shape, self._solve = (rows, rows), solve

    def work(self, width: int) -> float:
        return self._FILL * self.shape[0] * width

    def apply(self, x: Panel, out: Panel) -> None:
        out[...] = self._solve(x)


class Product(Operator):
    def __init__(self, factors: Sequence[Operator]) -> None:
        self.factors, self.shape = list(factors), (factors[0].shape[0], factors[-1].shape[1])
        self.is_matrix_free = any(factor.is_matrix_free for factor in factors)
        self._between: dict[int, list[Panel]] = {}

    @property
    def sparse_factors(self) -> list[csr_array] | None:
        lists = [factor.sparse_factors for factor in self.factors]
        return None if None in lists else [matrix for matrices in lists for matrix in matrices or ()]

    def work(self, width: int) -> float:
        return sum(factor.work(width) for factor in self.factors)

    def apply(self, x: Panel, out: Panel) -> None:
        if (width := x.shape[1]) not in self._between:
            self._between[width] = [new_panel(f.shape[0], width, x.dtype.type) for f in self.factors[:0:-1]]
        for factor, target in zip(reversed(self.factors), [*self._between[width], out], strict=True):
            factor.apply(x, target)
            x = target


class Sum(Operator):
    def __init__(self, terms: Sequence[tuple[complex, Operator]]) -> None:
        self.terms, self.shape = list(terms), terms[0][1].shape
        self.is_matrix_free = any(term.is_matrix_free for _, term in terms)

    def work(self, width: int) -> float:
        return sum(term.work(width) + 4 * self.shape[0] * width for _, term in self.terms)

    def apply(self, x: Panel, out: Panel) -> None:
        (first, operator), *others = self.terms
        operator.apply(x, out)
        if first != 1:
            out *= first
        for coefficient, operator in others:
            image = operator @ x
            out += np.multiply(image, coefficient, out=image)
