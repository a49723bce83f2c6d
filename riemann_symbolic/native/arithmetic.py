"""The arithmetic of small matrices in unrolled kernels, beyond what NumPy's operators give."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from .entries import Entry, Writer, call, choose

# A 2-D array of entries.
Small = np.ndarray


def _entrywise(function: Callable[..., Entry], *matrices: Small) -> Small:
    return np.frompyfunc(function, len(matrices), 1)(*matrices)


class Arithmetic:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._call, self._choose = partial(call, writer), partial(choose, writer)

    def constant(self, rows: Sequence[Sequence[complex]]) -> Small:
        return np.array(rows, object)

    def each(self, function: Callable[..., Any], *matrices: Small, complex: bool = False) -> Small:
        return _entrywise(partial(self._call, function, as_complex=complex), *matrices)

    def real(self, a: Small) -> Small:
        return _entrywise(operator.attrgetter("real"), a)

    def spread(self, a: Small, shape: tuple[int, int]) -> Small:
        return np.broadcast_to(a, shape)

    def sum(self, a: Small, shape: tuple[int, int] = (1, 1)) -> Small:
        return a.sum(axis=tuple(k for k in (0, 1) if shape[k] == 1), keepdims=True)

    def diagonal(self, a: Small) -> Small:
        return a.diagonal()[:, None]

    def diag(self, column: Small) -> Small:
        return column * np.eye(len(column)).astype(object)

    def by_slopes(self, slopes: Small, a: Small) -> Small:
        return (slopes @ a.reshape(-1, 1)).reshape(a.shape)

    def power(self, a: Small, exponent: float, complex: bool = False) -> Small:
        if exponent.is_integer() and abs(exponent) <= 16:
            raised = reduce(operator.mul, [a] * abs(int(exponent)))
            return raised if exponent > 0 else _entrywise(self._reciprocal, raised)
        if abs(exponent) == 0.5 and not complex:
            return self.power(self.each(math.sqrt, a), 2 * exponent)
        return self.each(np.power if complex else math.pow, a, self.constant([[exponent]]), complex=complex)

    def _reciprocal(self, entry: Entry) -> Entry:
        # Numba's complex division raises an exception at zero; NumPy's gives NaN.
        return self._call(np.divide, 1.0, entry)

    def polynomial(self, a: Small, coefficients: Sequence[float]) -> Small:
        return reduce(lambda total, c: total * a + c, reversed(coefficients), a * 0.0)

    def guard(self, a: Small, mask: Small, harmless: float) -> Small:
        return _entrywise(lambda entry, weight: self._choose(weight, "!=", 0.0, entry, harmless), a, mask)

    def indicator(self, a: Small, low: float, high: float, is_inside: bool) -> Small:
        inside, outside = float(is_inside), float(not is_inside)
        return _entrywise(
            lambda t: self._choose(t, ">=", low, self._choose(t, "<=", high, inside, outside), outside), a
        )

    def _size(self, entry: Entry) -> Entry:
        return sum(self._call(math.fabs, part) if part != 0 else 0.0 for part in (entry.real, entry.imag))

    def _eliminated(self, rows: Small) -> tuple[Small, list[Entry], Entry]:
        """Gauss–Jordan with row exchanges: the rows, the pivots, and the sign of the exchanges."""
        rows, pivots, sign = rows.copy(), [], 1.0
        for k in range(len(rows)):
            for other in range(k + 1, len(rows)):
                if_larger = partial(self._choose, self._size(rows[other, k]), ">", self._size(rows[k, k]))
                rows[[k, other]] = _entrywise(if_larger, rows[[other, k]], rows[[k, other]])
                sign = if_larger(-sign, sign)
            pivots.append(pivot := rows[k, k])
            # A singular matrix keeps its zero pivot, and finite others.
            scale = self._choose(self._size(pivot), "!=", 0.0, self._reciprocal(pivot), 0.0)
            leading = rows[k : k + 1] * self.constant([[scale]])
            rows -= rows[:, k : k + 1] * leading
            rows[k] = leading[0]
        return rows, pivots, sign

    def inverse(self, a: Small) -> Small:
        rows, pivots, _ = self._eliminated(np.hstack([a, np.eye(len(a)).astype(object)]))
        flaw = sum(self._choose(self._size(pivot), "!=", 0.0, 0.0, math.nan) for pivot in pivots)
        return rows[:, len(a) :] + self.constant([[flaw]])

    def log_abs_det(self, a: Small) -> Small:
        pivots = self._eliminated(a)[1]
        return self.constant([[sum(self._call(math.log, self._call(abs, pivot)) for pivot in pivots)]])

    def det_sign(self, a: Small) -> Small:
        _, pivots, sign = self._eliminated(a)
        for pivot in pivots:
            size = self._call(abs, pivot)
            sign = sign * self._choose(size, "!=", 0.0, pivot * self._reciprocal(size), 0.0)
            # Rounding must not leave a real sign beside 1.
            sign = sign if sign.imag != 0 else self._call(np.sign, sign)
        return self.constant([[sign]])
