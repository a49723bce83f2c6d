"""Solves with a Cholesky factor that is stored in panels."""

from __future__ import annotations

import numpy as np

from ....native.launch import Launch, Plan, address
from ....native.pointers import integers, reals, shift, words
from ....native.store import helper, ordered_kernel
from .supernodes import Supernodes

_B, _OUT, _COLUMN_STARTS, _ROW_STARTS, _VALUE_STARTS, _ROWS, _FACTOR, _UNKNOWNS, _X = range(9)


@helper
def _forward(table: int, panel: int) -> None:
    """Three columns p, q and r at a time, so that x is read and written less often."""
    frame = words(table)
    first, top = words(frame[_COLUMN_STARTS])[panel], words(frame[_ROW_STARTS])[panel]
    width, height = (
        words(frame[_COLUMN_STARTS])[panel + 1] - first,
        words(frame[_ROW_STARTS])[panel + 1] - top,
    )
    p, rows = reals(frame[_FACTOR], words(frame[_VALUE_STARTS])[panel]), shift(integers(frame[_ROWS]), top)
    x, own, j = reals(frame[_X]), reals(frame[_X], first), 0
    while j + 3 <= width:
        q, r = shift(p, height), shift(p, 2 * height)
        u = own[j] * p[j]
        v = (own[j + 1] - u * p[j + 1]) * q[j + 1]
        w = (own[j + 2] - u * p[j + 2] - v * q[j + 2]) * r[j + 2]
        own[j], own[j + 1], own[j + 2] = u, v, w
        i = j = j + 3
        while i < height:
            x[rows[i]] -= u * p[i] + v * q[i] + w * r[i]
            i += 1
        p = shift(r, height)
    while j < width:
        u = own[j] = own[j] * p[j]
        i = j = j + 1
        while i < height:
            x[rows[i]] -= u * p[i]
            i += 1
        p = shift(p, height)


@helper
def _backward(table: int, panel: int) -> None:
    frame = words(table)
    first, top = words(frame[_COLUMN_STARTS])[panel], words(frame[_ROW_STARTS])[panel]
    j, height = words(frame[_COLUMN_STARTS])[panel + 1] - first, words(frame[_ROW_STARTS])[panel + 1] - top
    p, rows = (
        reals(frame[_FACTOR], words(frame[_VALUE_STARTS])[panel + 1]),
        shift(integers(frame[_ROWS]), top),
    )
    x, own = reals(frame[_X]), reals(frame[_X], first)
    while j >= 3:
        r, q, p = shift(p, -height), shift(p, -2 * height), shift(p, -3 * height)
        u, v, w, i = own[j - 3], own[j - 2], own[j - 1], height - 1
        while i >= j:
            known = x[rows[i]]
            u, v, w = u - known * p[i], v - known * q[i], w - known * r[i]
            i -= 1
        j -= 3
        w *= r[j + 2]
        v = (v - w * q[j + 2]) * q[j + 1]
        own[j], own[j + 1], own[j + 2] = (u - w * p[j + 2] - v * p[j + 1]) * p[j], v, w
    while j:
        p, u, i = shift(p, -height), own[j - 1], height - 1
        while i >= j:
            u -= x[rows[i]] * p[i]
            i -= 1
        j -= 1
        own[j] = u * p[j]


@ordered_kernel
def _solve(table: int, zero: int, panels: int, sums: int, scratch: int) -> None:
    frame = words(table)
    x, unknowns, n = reals(frame[_X]), words(frame[_UNKNOWNS]), words(frame[_COLUMN_STARTS])[panels]
    for i in range(n):
        x[i] = reals(frame[_B])[unknowns[i]]
    for panel in range(panels):
        _forward(table, panel)
    for panel in range(panels):
        _backward(table, panels - 1 - panel)
    for i in range(n):
        reals(frame[_OUT])[unknowns[i]] = x[i]


class BlockFactors:
    """L·Lᵀ is the matrix, with more on the diagonal for the unknowns in the mask `held`."""

    def __init__(
        self, panels: Supernodes, unknowns: np.ndarray, factor: np.ndarray, held: np.ndarray
    ) -> None:
        self.held, self.entries = held, panels.entries
        starts = [panels.column_starts, panels.row_starts, panels.value_starts]
        self._arrays = [*starts, panels.rows.indices, factor, unknowns, np.empty(len(held))]
        frame = np.array([0, 0, *map(address, self._arrays)], np.int64)
        self._plan = Plan(frame, [Launch(_solve, frame, len(panels.widths), 0)], [0])

    def solve_into(self, b: np.ndarray, out: np.ndarray) -> None:
        """For contiguous real vectors, which may be the same one."""
        if not b.shape == out.shape == self.held.shape:
            raise ValueError(f"b and out must have shape {self.held.shape}, not {b.shape} and {out.shape}")
        if not all(vector.dtype == np.float64 and vector.flags.carray for vector in (b, out)):
            raise ValueError("b and out must be contiguous and writable, of type float64")
        self._plan(b, out)
