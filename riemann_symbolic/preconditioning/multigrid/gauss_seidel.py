"""Block Gauss–Seidel sweeps on several threads.

A sweep knows the new values of its own chunk of nodes only. Chunks depend on the size alone, so results do
not depend on the threads. Each row is stored in four parts, so that a sweep reads only those it needs:
couplings to earlier nodes of its chunk, to other chunks, to later nodes of its chunk, and within its node.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ...compiler.assembly.linear_maps import arrays_of
from ...native.launch import Launch, Plan, address
from ...native.pointers import integers, reals, singles, words
from ...native.store import Kernel, ordered_kernel

# More chunks would weaken the sweeps.
_MOST_CHUNKS = 8
_EARLIER, _OUTSIDE, _LATER, _OWN = range(4)


@ordered_kernel
def _sort(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame = words(table)
    indptr, indices, data = integers(frame[0]), integers(frame[1]), reals(frame[2])
    new_indices, new_data, marks, rows = integers(frame[3]), singles(frame[4]), integers(frame[5]), frame[6]
    width, factor = frame[7], reals(frame[8])[0]
    low, high = start * width, stop * width
    for first in range(low, high, width):
        for row in range(first, first + width):
            earlier = later = own = 0
            k, end = indptr[row], indptr[row + 1]
            while k < end:
                j, k = indices[k], k + 1
                earlier += (low <= j) & (j < first)
                own += (first <= j) & (j < first + width)
                later += (first + width <= j) & (j < high)
            k = a = indptr[row]
            b, c, d = a + earlier, end - own - later, end - own
            marks[row], marks[rows + row], marks[2 * rows + row], marks[3 * rows + row] = a, b, c, d
            while k < end:
                j = indices[k]
                if j < low or j >= high:
                    place, b = b, b + 1
                elif j < first:
                    place, a = a, a + 1
                elif j < first + width:
                    place, d = d, d + 1
                else:
                    place, c = c, c + 1
                new_indices[place], new_data[place], k = j, factor * data[k], k + 1


@ordered_kernel
def _sweep(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """new = D⁻¹(b − some parts·old − another·new). The newest value, which a row waits for, comes last."""
    frame, residual = words(table), reals(scratch)
    indices, data, inverses, width = integers(frame[0]), singles(frame[1]), reals(frame[2]), frame[3]
    old_from, old_to, new_from, new_to = (
        integers(frame[4]),
        integers(frame[5]),
        integers(frame[6]),
        integers(frame[7]),
    )
    new, old, b = reals(words(frame[8])[0]), reals(words(frame[9])[0]), reals(words(frame[10])[0])
    step = frame[11]
    i, last = (start, stop) if step > 0 else (stop - 1, start - 1)
    while i != last and width == 1:
        k, end, value = old_from[i], old_to[i], b[i]
        while k < end:
            value, k = value - data[k] * old[indices[k]], k + 1
        k, end = (new_from[i], new_to[i]) if step > 0 else (new_to[i] - 1, new_from[i] - 1)
        while k != end:
            value, k = value - data[k] * new[indices[k]], k + step
        new[i], i = inverses[i] * value, i + step
    while i != last:
        first = row = i * width
        while row < first + width:
            k, end, value = old_from[row], old_to[row], b[row]
            while k < end:
                value, k = value - data[k] * old[indices[k]], k + 1
            k, end = new_from[row], new_to[row]
            while k < end:
                value, k = value - data[k] * new[indices[k]], k + 1
            residual[row - first], row = value, row + 1
        while row > first:
            row, a, value = row - 1, 0, 0.0
            while a < width:
                value, a = value + inverses[row * width + a] * residual[a], a + 1
            new[row] = value
        i += step


@ordered_kernel
def _rest(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame = words(table)
    indices, data, firsts, ends = (
        integers(frame[0]),
        singles(frame[1]),
        integers(frame[2]),
        integers(frame[3]),
    )
    out, x, width = reals(words(frame[4])[0]), reals(words(frame[5])[0]), frame[6]
    for row in range(start * width, stop * width):
        k, end, value = firsts[row], ends[row], 0.0
        while k < end:
            value, k = value - data[k] * x[indices[k]], k + 1
        out[row] = value


class GaussSeidel:
    """For `factor` times the matrix. Vectors are named as in `Passes`."""

    def __init__(self, matrix: csr_array, inverses: np.ndarray, factor: float, threaded: bool) -> None:
        self._count, self._width, _ = inverses.shape
        self._inverses, self._threaded = inverses if factor == 1 else inverses / factor, threaded
        self._work, rows = matrix.nnz + inverses.size, matrix.shape[0]
        given, scale = arrays_of(matrix), np.array([factor])
        self.csr = given[0], np.empty(matrix.nnz, np.int32), np.empty(matrix.nnz, np.float32)
        self._marks = np.empty((4, rows), np.int32)
        launch = self._launch(_sort, *given, *self.csr[1:], self._marks, rows, self._width, scale)
        Plan(scale, [launch])(scale, scale)

    def _launch(self, kernel: Kernel, *arguments: np.ndarray | int) -> Launch:
        """They all have the same work, and so the same chunks."""
        frame = np.array([address(a) if isinstance(a, np.ndarray) else a for a in arguments], np.int64)
        # Each thread's scratch gets cache lines of its own.
        return Launch(
            kernel, frame, self._count, self._work, 0, self._width + 16, None, self._threaded, _MOST_CHUNKS
        )

    def _sweep(self, parts: tuple[int, int, int, int], new: int, old: int, b: int, step: int) -> Launch:
        marks = (self._marks[part] for part in parts)
        return self._launch(_sweep, *self.csr[1:], self._inverses, self._width, *marks, new, old, b, step)

    def from_zero(self, new: int, b: int) -> Launch:
        """Forwards."""
        return self._sweep((_OWN, _OWN, _EARLIER, _OUTSIDE), new, new, b, 1)

    def residual_from_zero(self, out: int, x: int) -> Launch:
        """What `from_zero` leaves: the parts that it did not read."""
        return self._launch(
            _rest, *self.csr[1:], self._marks[_OUTSIDE], self._marks[_OWN], out, x, self._width
        )

    def forwards(self, new: int, old: int, b: int) -> Launch:
        return self._sweep((_OUTSIDE, _OWN, _EARLIER, _OUTSIDE), new, old, b, 1)

    def backwards(self, new: int, old: int, b: int) -> Launch:
        return self._sweep((_EARLIER, _LATER, _LATER, _OWN), new, old, b, -1)
