"""What the cycles share: passes over sparse matrices, recorded once and then run in one call.

PyAMG's own cycles are serial and take one column at a time. The matrices are held in single precision, which
a preconditioner does not notice.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sparse

from ...native.lanes import WIDTH, axpy, load, splat, store
from ...native.launch import Launch, Plan, address, empty
from ...native.pointers import integers, reals, singles, words
from ...native.store import ordered_kernel

Stored = tuple[np.ndarray, ...]


@ordered_kernel
def _sweep(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """out = base + weights∘(b − A·x). A null pointer leaves its part out; vectors are passed by reference."""
    frame = words(table)
    indptr, indices, data, weights = (
        integers(frame[0]),
        integers(frame[1]),
        singles(frame[2]),
        singles(frame[3]),
    )
    out, base = reals(words(frame[4])[0]), reals(words(frame[5])[0])
    b, x = reals(words(frame[6])[0]), reals(words(frame[7])[0])
    has_base, has_b, has_x = words(frame[5])[0] != 0, words(frame[6])[0] != 0, words(frame[7])[0] != 0
    has_weights = frame[3] != 0
    for i in range(start, stop):
        value = b[i] if has_b else 0.0
        if has_x:
            k, end = indptr[i], indptr[i + 1]
            while k < end:
                value -= data[k] * x[indices[k]]
                k += 1
        if has_weights:
            value *= weights[i]
        out[i] = base[i] + value if has_base else value


@ordered_kernel
def _sweep_columns(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame = words(table)
    indptr, indices, data, weights = (
        integers(frame[0]),
        integers(frame[1]),
        singles(frame[2]),
        singles(frame[3]),
    )
    out, base = reals(words(frame[4])[0]), reals(words(frame[5])[0])
    b, x = reals(words(frame[6])[0]), reals(words(frame[7])[0])
    has_base, has_b, has_x = words(frame[5])[0] != 0, words(frame[6])[0] != 0, words(frame[7])[0] != 0
    has_weights, p, zero = frame[3] != 0, frame[8], splat(0.0)
    for j in range(0, p, WIDTH):
        for i in range(start, stop):
            value = load(b, i * p + j, p - j) if has_b else zero
            if has_x:
                k, end = indptr[i], indptr[i + 1]
                while k < end:
                    value = axpy(-data[k], load(x, indices[k] * p + j, p - j), value)
                    k += 1
            rest = load(base, i * p + j, p - j) if has_base else zero
            store(out, i * p + j, p - j, axpy(weights[i] if has_weights else 1.0, value, rest))


class Passes:
    """A vector is named by the address of a word that holds its own address; 0 names none."""

    def __init__(self, columns: int, threaded: bool) -> None:
        self._columns, self._threaded = columns, threaded
        self._held: list[np.ndarray] = []
        self._ports, self._null = np.zeros(2, np.int64), self._hold(np.zeros(1, np.int64))
        self._input, self._output = address(self._ports), address(self._ports) + 8

    def _record(self, launches: list[Launch]) -> None:
        self._plan = Plan(self._ports, launches, [0])
        self.work = sum(launch.work for launch in launches)

    def _hold(self, array: np.ndarray) -> int:
        self._held.append(array)
        return address(array)

    def _vector(self, rows: int) -> int:
        vector = empty(rows * self._columns)
        return self._hold(np.array([self._hold(vector)], np.int64))

    def _stored(self, matrix: Any, factor: float) -> Stored:
        matrix = sparse.csr_array(matrix)
        data = np.multiply(matrix.data, factor, out=np.empty(len(matrix.data), np.float32), casting="unsafe")
        parts = (np.asarray(matrix.indptr, np.int32), np.asarray(matrix.indices, np.int32), data)
        self._held += parts
        return parts

    def _pass(self, csr: Stored, out: int, base: int = 0, b: int = 0, x: int = 0, weights: int = 0) -> Launch:
        """out = base + weights∘(b − csr·x)."""
        references = [reference or self._null for reference in (out, base, b, x)]
        frame = np.array([*map(address, csr), weights, *references, self._columns], np.int64)
        rows = len(csr[0]) - 1
        work = (len(csr[2]) if x else 0) * -(-self._columns // 4) + rows * self._columns
        sweep = _sweep if self._columns == 1 else _sweep_columns
        return Launch(sweep, frame, rows, work, indptr=csr[0] if x else None, threaded=self._threaded)
