"""Chebyshev's iteration for (M − θⱼ)·zⱼ = rⱼ, with a shift and coefficients of its own for each column.

It needs no inner products, so a step is one pass. For the residual r of a Ritz pair (θ, x), x − z is a
polynomial of M times x that damps an interval of M's spectrum. Rounding errors are relative to r, not x,
so single precision serves to any accuracy.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from ..native.lanes import SINGLES_WIDTH, axpy, fma, load, store, zeros_for
from ..native.launch import Launch, Plan, address, empty
from ..native.pointers import integers, reals, singles, words
from ..native.spans import span_of
from ..native.store import kernel, ordered_kernel
from ..native.tiles import complex_row_times, row_times
from .panels import Panel

# The places in a frame. Without coefficients a step is a plain product.
_INDPTR, _INDICES, _DATA, _IS_COMPLEX, _WIDTH, _OPERAND, _OUT, _CURRENT, _RIGHT, _COEFFICIENTS = range(10)


@ordered_kernel
def _step_panel(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """out = a∘(M·operand + right) + b∘current + c∘out, with a, b and c for each column."""
    frame = words(table)
    indptr, indices, data = integers(frame[_INDPTR]), integers(frame[_INDICES]), singles(frame[_DATA])
    x, out, current = singles(frame[_OPERAND]), singles(frame[_OUT]), singles(frame[_CURRENT])
    right, coefficients, p = singles(frame[_RIGHT]), singles(frame[_COEFFICIENTS]), frame[_WIDTH]
    is_complex, is_plain, zero = frame[_IS_COMPLEX] != 0, frame[_COEFFICIENTS] == 0, zeros_for(x)
    for j in range(0, p, SINGLES_WIDTH):
        left, a, b, c = p - j, zero, zero, zero
        if not is_plain:
            a, b = load(coefficients, j, left), load(coefficients, p + j, left)
            c = load(coefficients, 2 * p + j, left)
        for i in range(start, stop):
            if is_complex:
                value = complex_row_times(data, indices, indptr[i], indptr[i + 1], x, p, j)
            else:
                value = row_times(data, indices, indptr[i], indptr[i + 1], x, p, j)
            if not is_plain:
                rest = fma(b, load(current, i * p + j, left), fma(c, load(out, i * p + j, left), zero))
                value = fma(a, axpy(1.0, load(right, i * p + j, left), value), rest)
            store(out, i * p + j, left, value)


@ordered_kernel
def _step_vector(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame = words(table)
    indptr, indices, data = integers(frame[_INDPTR]), integers(frame[_INDICES]), singles(frame[_DATA])
    x, out, current = singles(frame[_OPERAND]), singles(frame[_OUT]), singles(frame[_CURRENT])
    right, coefficients, is_plain = (
        singles(frame[_RIGHT]),
        singles(frame[_COEFFICIENTS]),
        frame[_COEFFICIENTS] == 0,
    )
    a = b = c = np.float32(0.0)
    if not is_plain:
        a, b, c = coefficients[0], coefficients[1], coefficients[2]
    for i in range(start, stop):
        value, k, end = np.float32(0.0), indptr[i], indptr[i + 1]
        while k < end:
            value += data[k] * x[indices[k]]
            k += 1
        out[i] = value if is_plain else a * (value + right[i]) + b * current[i] + c * out[i]


@kernel
def _enter(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """The right side in single precision, and the first two iterates."""
    frame = words(table)
    source, right, first, zeroth = reals(frame[0]), singles(frame[2]), singles(frame[3]), singles(frame[4])
    factors, rows, p = reals(frame[5]), reals(frame[6]), frame[7]
    for i in range(start, stop):
        scale = rows[i] if frame[6] else 1.0
        for j in range(p):
            value = source[i * p + j] * (scale * factors[j])
            right[i * p + j], first[i * p + j], zeroth[i * p + j] = value, value * factors[p + j], 0.0


@kernel
def _leave(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame = words(table)
    out, last, rows, p = reals(frame[1]), singles(frame[2]), reals(frame[6]), frame[7]
    for i in range(start, stop):
        scale = rows[i] if frame[6] else 1.0
        for j in range(p):
            out[i * p + j] = last[i * p + j] * scale


class Chebyshev:
    """M is the product of `factors`, whose entries are in single precision and of order one.

    With `scaling`, the right side and the solution are multiplied by it row by row.
    """

    def __init__(
        self, factors: Sequence[csr_array], like: Panel, scaling: np.ndarray | None, threaded: bool
    ) -> None:
        self._factors, self._scaling, self._parts = list(factors), scaling, like.itemsize // 8
        rows, p = len(like), like.shape[1] * self._parts
        self._right, *self._iterates = (empty(rows * p, np.float32) for _ in range(3))
        self._between = [empty(factor.shape[0] * p, np.float32) for factor in factors[:0:-1]]
        self._coefficients, self._entering = np.zeros((3, p), np.float32), np.zeros((2, p))
        self._steps = [
            Plan(np.zeros(1, np.int64), self._step(current, out, p, threaded))
            for current, out in (self._iterates, self._iterates[::-1])
        ]
        # Of one step.
        own = sum(factor.nnz * -(-p // 8) for factor in factors) + rows * p
        self.work = span_of(factors[0].shape[0]).sum(own)

        def border(function: object, first: np.ndarray) -> Plan:
            places = [0, 0, first, *self._iterates, self._entering, 0 if scaling is None else scaling, p]
            frame = np.array([address(a) if isinstance(a, np.ndarray) else a for a in places], np.int64)
            return Plan(frame, [Launch(function, frame, rows, 2 * rows * p, threaded=threaded)], [0])  # type: ignore[arg-type]

        self._enter, self._leaves = border(_enter, self._right), [border(_leave, z) for z in self._iterates]

    def _step(self, current: np.ndarray, out: np.ndarray, p: int, threaded: bool) -> list[Launch]:
        launches, operand = [], current
        for matrix, target in zip(reversed(self._factors), [*self._between, out], strict=True):
            vectors = [*map(address, (operand, target, current, self._right))]
            stored = [*map(address, (matrix.indptr, matrix.indices, matrix.data)), matrix.dtype.kind == "c"]
            frame = np.array([*stored, p, *vectors, address(self._coefficients) * (target is out)], np.int64)
            function, rows = _step_vector if p == 1 else _step_panel, matrix.shape[0]
            work = matrix.nnz * -(-p // 8) + rows * p
            launches.append(span_of(rows).product(matrix, function, frame, (_OPERAND, 4 * p), work, threaded))
            operand = target
        return launches

    def solve(
        self,
        residual: Panel,
        norms: np.ndarray,
        shifts: np.ndarray,
        interval: tuple[float, float],
        degree: int,
    ) -> None:
        """In place, up to a factor for each column. `norms` are theirs. All shifts lie below the interval."""
        centre, radius = (interval[0] + interval[1]) / 2, (interval[1] - interval[0]) / 2
        # Where the shifts lie when the interval is mapped to [−1, 1], and the ratio Tₖ₋₁/Tₖ there.
        places = np.repeat((centre - shifts) / radius, self._parts)
        ratio, flat = 1 / places, residual.reshape(-1).view(np.float64)
        self._entering[:] = np.repeat(1 / np.where(norms > 0, norms, np.inf), self._parts), -ratio / radius
        self._enter(flat, flat)
        for k in range(degree - 1):
            previous, ratio = ratio, 1 / (2 * places - ratio)
            self._coefficients[:] = ratio * (-2 / radius), ratio * (2 * centre / radius), -ratio * previous
            self._steps[k % 2](flat, flat)
        self._leaves[(degree - 1) % 2](flat, flat)
