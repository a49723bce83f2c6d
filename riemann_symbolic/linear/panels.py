"""Tall matrices that are held as panels: row-major blocks of a few columns each.

Sparse products and preconditioners then read and write whole panels, uncopied. BLAS is not used for the dense
products because its threads would spin beside ours. Complex panels are real ones of twice the width.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..native.lanes import WIDTH, axpy, load, splat, store
from ..native.launch import Plan, address, empty
from ..native.pointers import prefetch, reals, shift, words
from ..native.spans import span_of
from ..native.store import Kernel, kernel

Panel = np.ndarray
# The entries of a panel that are worked on at a time, so that they stay in the first-level cache.
_TILE = 1024


@kernel
def _gram(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """The frame: the columns m and their stride, the right panels and their width, then their addresses."""
    frame, out = words(table), reals(sums)
    m, stride, count, q = frame[0], frame[1], frame[2], frame[3]
    columns, tile, last = shift(frame, 4 + count), max(8, _TILE // max(stride, q)), m - 1
    for lo in range(start, stop, tile):
        hi = min(lo + tile, stop)
        for k in range(0, m, 8):
            a, b = reals(columns[k]), reals(columns[min(k + 1, last)])
            c, d = reals(columns[min(k + 2, last)]), reals(columns[min(k + 3, last)])
            e, f = reals(columns[min(k + 4, last)]), reals(columns[min(k + 5, last)])
            g, h = reals(columns[min(k + 6, last)]), reals(columns[min(k + 7, last)])
            # The next eight columns, or the first ones of the next tile.
            ahead = reals(columns[k + 8]) if k + 8 < m else reals(columns[0], tile * stride)
            for panel in range(count):
                y = reals(frame[4 + panel])
                for j in range(0, q, WIDTH):
                    # The sums have rows for a whole number of eights.
                    place, step, left = (k * count + panel) * q + j, count * q, q - j
                    s0, s1 = load(out, place, left), load(out, place + step, left)
                    s2, s3 = load(out, place + 2 * step, left), load(out, place + 3 * step, left)
                    s4, s5 = load(out, place + 4 * step, left), load(out, place + 5 * step, left)
                    s6, s7 = load(out, place + 6 * step, left), load(out, place + 7 * step, left)
                    i = lo
                    while i < hi:
                        row, at = load(y, i * q + j, left), i * stride
                        prefetch(ahead, at)
                        s0, s1 = axpy(a[at], row, s0), axpy(b[at], row, s1)
                        s2, s3 = axpy(c[at], row, s2), axpy(d[at], row, s3)
                        s4, s5 = axpy(e[at], row, s4), axpy(f[at], row, s5)
                        s6, s7 = axpy(g[at], row, s6), axpy(h[at], row, s7)
                        i += 1
                    store(out, place, left, s0)
                    store(out, place + step, left, s1)
                    store(out, place + 2 * step, left, s2)
                    store(out, place + 3 * step, left, s3)
                    store(out, place + 4 * step, left, s4)
                    store(out, place + 5 * step, left, s5)
                    store(out, place + 6 * step, left, s6)
                    store(out, place + 7 * step, left, s7)


@kernel
def _combine(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """The same frame, then the coefficients' address. A tile is complete before any of it is written."""
    frame, tiles = words(table), reals(scratch)
    m, stride, count, q = frame[0], frame[1], frame[2], frame[3]
    columns, width = shift(frame, 4 + count), count * q
    small, tile = reals(columns[m]), max(8, _TILE // max(stride, q) // 8 * 8)
    for lo in range(start, stop, tile):
        hi = min(lo + tile, stop)
        for i in range(lo, hi, 8):
            last = min(hi - 1 - i, 7) * stride
            b, c, d, e = (
                min(stride, last),
                min(2 * stride, last),
                min(3 * stride, last),
                min(4 * stride, last),
            )
            f, g = min(5 * stride, last), min(6 * stride, last)
            for j in range(0, width, WIDTH):
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0.0)
                k, left = 0, width - j
                while k < m:
                    row, x = load(small, k * width + j, left), reals(columns[k], i * stride)
                    # Together, a panel's columns ask for eight later rows.
                    prefetch(x, 16 * stride + 7 * (k & (stride - 1)))
                    s0, s1 = axpy(x[0], row, s0), axpy(x[b], row, s1)
                    s2, s3 = axpy(x[c], row, s2), axpy(x[d], row, s3)
                    s4, s5 = axpy(x[e], row, s4), axpy(x[f], row, s5)
                    s6, s7 = axpy(x[g], row, s6), axpy(x[last], row, s7)
                    k += 1
                place = (i - lo) * width + j
                store(tiles, place, left, s0)
                store(tiles, place + width, left, s1)
                store(tiles, place + 2 * width, left, s2)
                store(tiles, place + 3 * width, left, s3)
                store(tiles, place + 4 * width, left, s4)
                store(tiles, place + 5 * width, left, s5)
                store(tiles, place + 6 * width, left, s6)
                store(tiles, place + 7 * width, left, s7)
        for panel in range(count):
            out = reals(frame[4 + panel])
            for j in range(0, q, WIDTH):
                for i in range(lo, hi):
                    store(out, i * q + j, q - j, load(tiles, (i - lo) * width + panel * q + j, q - j))


def new_panel(rows: int, width: int, dtype: type) -> Panel:
    return empty((rows, width), dtype)


class Panels:
    """Operations on panels with so many rows. One thread uses it at a time."""

    def __init__(self, rows: int, dtype: type, threaded: bool) -> None:
        self.rows, self.span, self.dtype, self.threaded = rows, span_of(rows), dtype, threaded
        self._parts = 2 if dtype is np.complex128 else 1
        self._plans: dict[tuple[object, ...], tuple[Plan, np.ndarray, np.ndarray]] = {}

    def new(self, width: int) -> Panel:
        return new_panel(self.rows, width, self.dtype)

    def gram(self, left: Sequence[Panel], right: Sequence[Panel]) -> np.ndarray:
        """[left]ᴴ·[right]. The panels of each side are equally wide."""
        product = self._run(_gram, left, right, 0)
        if self._parts == 1:
            return product.copy()
        return product[::2].view(np.complex128) - 1j * product[1::2].view(np.complex128)

    def norms(self, panel: Panel) -> np.ndarray:
        """Of its columns."""
        squares = self._run(_gram, [panel], [panel], 0).diagonal()
        return np.sqrt(squares if self._parts == 1 else squares[::2] + squares[1::2])

    def combine(self, source: Sequence[Panel], coefficients: np.ndarray, target: Sequence[Panel]) -> None:
        """[target] = [source]·coefficients. A panel may be on both sides."""
        small: np.ndarray = np.ascontiguousarray(coefficients, self.dtype)
        assert small.shape == (len(source) * source[0].shape[1], len(target) * target[0].shape[1])
        if self._parts == 2:
            small = np.hstack([small, 1j * small])
        self._run(_combine, source, target, address(small))

    def _run(self, function: Kernel, tall: Sequence[Panel], others: Sequence[Panel], last: int) -> np.ndarray:
        stride, q, count = tall[0].shape[1] * self._parts, others[0].shape[1] * self._parts, len(others)
        m = len(tall) * stride
        key = (function, m, stride, count, q)
        if key not in self._plans:
            frame = np.array([m, stride, count, q, *[0] * (count + m + 1)], np.int64)
            sums, scratch = (
                (-(-m // 8) * 8 * count * q, 0) if function is _gram else (0, count * (_TILE + 8 * q))
            )
            work = self.rows * (m * -(-count * q // WIDTH) + count * q)
            launch = self.span.launch(function, frame, self.rows, work, sums, scratch, self.threaded)
            self._plans[key] = Plan(frame, [launch]), frame, launch.sums
        plan, frame, totals = self._plans[key]
        columns = [first + offset for first in map(address, tall) for offset in range(0, 8 * stride, 8)]
        frame[4:] = [*map(address, others), *columns, last]
        plan(totals, totals)
        return totals[: m * count * q].reshape(m, -1) if function is _gram else totals
