"""Solves with the factors of a real positive definite matrix, on several threads and eight columns at a time.

SuperLU's own solve is serial, reads both factors and takes columns one by one: on 20 columns it was measured
to be five times as slow.

Groups of branches of the elimination tree are solved side by side, and the trunk between the two sweeps. The
part of a trunk's row that lies in a group's columns is a further row of that group's own, so that no two
threads write to one place.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...native.lanes import WIDTH, axpy, load, splat, store
from ...native.launch import Launch, Plan, address, empty, run_once
from ...native.pointers import integers, reals, words
from ...native.store import inlined, ordered_kernel
from ...native.tiles import row_times
from ..costs import SHARED_FROM
from .library import Factors
from .tree import GROUPS

Pointer = Any
_B, _OUT, _DATA, _PIVOTS, _INDPTR, _INDICES, _ORDER, _BOUNDS, _Y, _COLUMNS, _SWEEP = range(11)
_FORWARD, _TRUNK, _BACKWARD, _WHOLE = range(4)


@ordered_kernel
def _arrange(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """Sorts U's entries into rows: it counts them or, given room for them, places them."""
    frame, n = words(table), stop
    starts, columns, values, pivots = integers(frame[0]), integers(frame[1]), reals(frame[2]), reals(frame[3])
    group, trunk, cursor = integers(frame[4]), frame[5], integers(frame[6])
    indices, data, places = integers(frame[7]), reals(frame[8]), frame[7] != 0
    for i in range(n):
        if i < trunk and not places:
            cursor[i] = starts[i + 1] - starts[i] - 1
            continue
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            if j != i:
                row = i if i < trunk or j >= trunk else i + (group[j] + 1) * (n - trunk)
                if places:
                    indices[cursor[row]], data[cursor[row]] = j, -values[k] * pivots[j]
                cursor[row] += 1


@inlined
def _gathered(data: Pointer, indices: Pointer, k: int, end: int, y: Pointer) -> float:
    even = odd = 0.0
    while k + 1 < end:
        even += data[k] * y[indices[k]]
        odd += data[k + 1] * y[indices[k + 1]]
        k += 2
    return even + odd + (data[k] * y[indices[k]] if k < end else 0.0)


@ordered_kernel
def _solve_one(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """`start` and `stop` count groups."""
    frame = words(table)
    b, out, y = reals(words(frame[_B])[0]), reals(words(frame[_OUT])[0]), reals(frame[_Y])
    data, pivots, order = reals(frame[_DATA]), reals(frame[_PIVOTS]), integers(frame[_ORDER])
    indptr, indices, bounds = integers(frame[_INDPTR]), integers(frame[_INDICES]), words(frame[_BOUNDS])
    sweep, trunk, count = frame[_SWEEP], bounds[GROUPS], bounds[GROUPS + 1] - bounds[GROUPS]
    for task in range(start, stop):
        group = GROUPS if sweep == _TRUNK else task
        first, last, own = bounds[group], bounds[group + 1], trunk + (group + 1) * count
        if sweep != _BACKWARD:
            for i in range(first, last):
                value = b[order[i]] + _gathered(data, indices, indptr[i], indptr[i + 1], y)
                for g in range(GROUPS if sweep == _TRUNK else 0):
                    value += y[i + (g + 1) * count]
                y[i] = value
            for i in range(own, own + count * (sweep == _FORWARD)):
                y[i] = _gathered(data, indices, indptr[i], indptr[i + 1], y)
            for i in range(first, last):
                y[i] *= pivots[i]
        if sweep != _FORWARD:
            for step in range(last + count * (sweep == _BACKWARD) - 1, first - 1, -1):
                i = step if step < last else step - last + own
                value = y[step if step < last else step - last + trunk]
                if step < last:
                    out[order[i]] = value
                k, end = indptr[i], indptr[i + 1]
                while k < end:
                    y[indices[k]] += data[k] * value
                    k += 1


@ordered_kernel
def _solve_many(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """`start` and `stop` count groups, for each block of columns."""
    frame, zero = words(table), splat(0.0)
    b, out, p = reals(words(frame[_B])[0]), reals(words(frame[_OUT])[0]), frame[_COLUMNS]
    data, pivots, order = reals(frame[_DATA]), reals(frame[_PIVOTS]), integers(frame[_ORDER])
    indptr, indices, bounds = integers(frame[_INDPTR]), integers(frame[_INDICES]), words(frame[_BOUNDS])
    sweep, trunk, count = frame[_SWEEP], bounds[GROUPS], bounds[GROUPS + 1] - bounds[GROUPS]
    for task in range(start, stop):
        block, group = (task, GROUPS) if sweep == _TRUNK else (task // GROUPS, task % GROUPS)
        block, group = (task, 0) if sweep == _WHOLE else (block, group)
        first, last, own = bounds[group], bounds[group + 1], trunk + (group + 1) * count
        j, y = block * WIDTH, reals(frame[_Y], block * WIDTH * (trunk + (GROUPS + 1) * count))
        if sweep != _BACKWARD:
            for i in range(first, last):
                value = row_times(data, indices, indptr[i], indptr[i + 1], y, WIDTH, 0)
                for g in range(GROUPS if sweep == _TRUNK else 0):
                    value = axpy(1.0, load(y, (i + (g + 1) * count) * WIDTH, WIDTH), value)
                store(y, i * WIDTH, WIDTH, axpy(1.0, load(b, order[i] * p + j, p - j), value))
            for i in range(own, own + count * (sweep == _FORWARD)):
                store(y, i * WIDTH, WIDTH, row_times(data, indices, indptr[i], indptr[i + 1], y, WIDTH, 0))
            for i in range(first, last):
                store(y, i * WIDTH, WIDTH, axpy(pivots[i], load(y, i * WIDTH, WIDTH), zero))
        if sweep != _FORWARD:
            for step in range(last + count * (sweep == _BACKWARD) - 1, first - 1, -1):
                i = step if step < last else step - last + own
                value = load(y, (step if step < last else step - last + trunk) * WIDTH, WIDTH)
                if step < last:
                    store(out, order[i] * p + j, p - j, value)
                k, end = indptr[i], indptr[i + 1]
                while k < end:
                    place = indices[k] * WIDTH
                    store(y, place, WIDTH, axpy(data[k], value, load(y, place, WIDTH)))
                    k += 1


class SymmetricFactors(Factors):
    """From SuperLU's U = D·Lᵀ, in CSC form, and the order of its rows. One thread uses it at a time."""

    def __init__(
        self, upper: Any, pivots: np.ndarray, order: np.ndarray, branches: np.ndarray | None
    ) -> None:
        n = self._n = upper.shape[0]
        branches = branches if upper.nnz >= SHARED_FROM else None
        self._sweeps = (
            [(_WHOLE, 1)] if branches is None else [(_FORWARD, GROUPS), (_TRUNK, 1), (_BACKWARD, GROUPS)]
        )
        bounds = np.r_[[0] + [n] * GROUPS if branches is None else branches, n].astype(np.int64)
        trunk, self.entries = int(bounds[GROUPS]), 2 * upper.nnz
        self._rows, reciprocals = n + GROUPS * (n - trunk), 1 / pivots
        group = np.repeat(np.arange(GROUPS + 1, dtype=np.int32), np.diff(bounds))
        indptr, indices = np.zeros(self._rows + 1, np.int32), np.empty(upper.nnz - n + 1, np.int32)
        given = [*(np.asarray(a, np.int32) for a in (upper.indptr, upper.indices)), upper.data, reciprocals]
        run_once(_arrange, n, [*given, group, trunk, indptr[1:], 0, 0])
        np.cumsum(indptr, out=indptr)
        run_once(_arrange, n, [*given, group, trunk, indptr.copy(), indices, data := np.empty(len(indices))])
        self._arrays = (data, reciprocals, indptr, indices, order.astype(np.int32), bounds)
        self._ports = np.zeros(2, np.int64)
        self._plans: dict[int, tuple[Plan, np.ndarray]] = {}

    def solve(self, b: np.ndarray) -> np.ndarray:
        b = np.require(b, np.float64, ["C", "W", "A"])
        self.solve_into(b, out := np.empty_like(b))
        return out

    def solve_into(self, b: np.ndarray, out: np.ndarray) -> None:
        b, out = b.view(np.float64), out.view(np.float64)
        p = b.size // self._n
        if p not in self._plans:
            kernel, lanes, blocks = (_solve_one, 1, 1) if p == 1 else (_solve_many, WIDTH, -(-p // WIDTH))
            y, ports, launches = empty(self._rows * lanes * blocks), address(self._ports), []
            for sweep, groups in self._sweeps:
                frame = np.array(
                    [ports, ports + 8, *map(address, self._arrays), address(y), p, sweep], np.int64
                )
                launches.append(Launch(kernel, frame, groups * blocks, blocks * int(self.entries)))
            self._plans[p] = Plan(self._ports, launches, [0]), y
        self._plans[p][0](b.reshape(-1), out.reshape(-1))
