"""Solves with the factors of a real positive definite matrix, eight columns at a time.

SuperLU's own solve reads both factors and takes columns one by one: on 20 columns it was measured to be
five times as slow.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...native.lanes import WIDTH, axpy, load, splat, store
from ...native.launch import Launch, Plan, address
from ...native.pointers import integers, reals, words
from ...native.store import ordered_kernel
from .library import Factors


@ordered_kernel
def _solve_one(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame, y = words(table), reals(scratch)
    b, out, data, pivots = reals(frame[0]), reals(frame[1]), reals(frame[2]), reals(frame[3])
    indptr, indices, order, n = integers(frame[4]), integers(frame[5]), integers(frame[6]), frame[7]
    for i in range(n):
        value = b[order[i]]
        k, end = indptr[i], indptr[i + 1]
        while k < end:
            value += data[k] * y[indices[k]]
            k += 1
        y[i] = value
    for i in range(n):
        y[i] *= pivots[i]
    for i in range(n - 1, -1, -1):
        out[order[i]] = value = y[i]
        k, end = indptr[i], indptr[i + 1]
        while k < end:
            y[indices[k]] += data[k] * value
            k += 1


@ordered_kernel
def _solve_many(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """`start` and `stop` count blocks of columns."""
    frame, y, zero = words(table), reals(scratch), splat(0.0)
    b, out, data, pivots = reals(frame[0]), reals(frame[1]), reals(frame[2]), reals(frame[3])
    indptr, indices, order = integers(frame[4]), integers(frame[5]), integers(frame[6])
    n, p = frame[7], frame[8]
    for j in range(start * WIDTH, stop * WIDTH, WIDTH):
        for i in range(n):
            value = load(b, order[i] * p + j, p - j)
            k, end = indptr[i], indptr[i + 1]
            while k < end:
                value = axpy(data[k], load(y, indices[k] * WIDTH, WIDTH), value)
                k += 1
            store(y, i * WIDTH, WIDTH, value)
        for i in range(n):
            store(y, i * WIDTH, WIDTH, axpy(pivots[i], load(y, i * WIDTH, WIDTH), zero))
        for i in range(n - 1, -1, -1):
            value = load(y, i * WIDTH, WIDTH)
            store(out, order[i] * p + j, p - j, value)
            k, end = indptr[i], indptr[i + 1]
            while k < end:
                place = indices[k] * WIDTH
                store(y, place, WIDTH, axpy(data[k], value, load(y, place, WIDTH)))
                k += 1


class SymmetricFactors(Factors):
    """From SuperLU's U = D·Lᵀ, in CSC form, and the order of its rows. One thread uses it at a time."""

    def __init__(self, upper: Any, order: np.ndarray) -> None:
        self._n, pivots = upper.shape[0], 1 / upper.diagonal()
        steps = np.arange(self._n + 1, dtype=np.int32)
        is_below = upper.indices != np.repeat(steps[:-1], np.diff(upper.indptr))
        indices = upper.indices[is_below].astype(np.int32, copy=False)
        order, self.entries = order.astype(np.int32), 2 * upper.nnz
        data = upper.data[is_below] * -pivots[indices]
        self._arrays = (data, pivots, (upper.indptr - steps).astype(np.int32), indices, order)
        self._plans: dict[int, Plan] = {}

    def solve(self, b: np.ndarray) -> np.ndarray:
        b = np.require(b, np.float64, ["C", "W", "A"])
        self.solve_into(b, out := np.empty_like(b))
        return out

    def solve_into(self, b: np.ndarray, out: np.ndarray) -> None:
        b, out = b.view(np.float64), out.view(np.float64)
        p = b.size // self._n
        if p not in self._plans:
            frame = np.array([0, 0, *map(address, self._arrays), self._n, p], np.int64)
            kernel, lanes, blocks = (_solve_one, 1, 1) if p == 1 else (_solve_many, WIDTH, -(-p // WIDTH))
            work = 4 * blocks * (len(self._arrays[0]) + self._n)
            self._plans[p] = Plan(frame, [Launch(kernel, frame, blocks, work, 0, self._n * lanes)], [0])
        self._plans[p](b.reshape(-1), out.reshape(-1))
