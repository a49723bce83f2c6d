"""Passes that communicate. Each is a launch whose kernel calls back into Python, so it fits into any plan.

The rows in between are the work of the same compiled kernel as in one process.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from ..native.launch import Launch, Plan, address
from ..native.spans import Array
from ..native.store import Kernel
from .communicator import Communicator

_KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 5)
_NOTHING = np.zeros(1)


class Reading(NamedTuple):
    """A kernel reads an operand at the columns of a `SpreadMatrix`."""

    matrix: Any
    # The operand's place in the frame, and the bytes of a row.
    operand: int
    row_bytes: int
    # The place of the matrix's indices, if the pass may read other matrices too.
    indices: int | None = None


def _memory(place: int, count: int, dtype: np.dtype[Any]) -> Array:
    memory: Any = (ctypes.c_char * (count * dtype.itemsize)).from_address(place)
    return np.frombuffer(memory, dtype)


class _Callback:
    def __init__(
        self, ranks: Communicator, run: Callable[[], None], counted: Sequence[Launch], sum_count: int
    ) -> None:
        def kernel(frame: int, start: int, stop: int, sums: int, scratch: int) -> None:
            try:
                run()
                if sum_count:
                    own = sum((launch.sums[:sum_count] for launch in counted), np.zeros(sum_count))
                    _memory(sums, sum_count, own.dtype)[:] = ranks.sum(own)
            except BaseException as error:
                # It cannot pass through the compiled caller.
                ranks.abort(error)

        self._function = _KERNEL(kernel)
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value


class _CallingBack(Launch):
    def __init__(self, callback: _Callback, frame: Array, sum_count: int) -> None:
        super().__init__(cast(Kernel, callback), frame, 1, 0, sum_count)
        self._callback = callback


def summed(
    ranks: Communicator, frame: Array, launches: Sequence[Launch], counted: Sequence[Launch], sum_count: int
) -> Launch:
    """Runs the launches, and adds up the sums of the `counted` ones of all ranks."""
    plan = Plan(frame, launches)
    return _CallingBack(
        _Callback(ranks, lambda: plan(_NOTHING, _NOTHING), counted, sum_count), frame, sum_count
    )


def overlapped(
    ranks: Communicator,
    kernel: Kernel,
    frame: Array,
    readings: Sequence[Reading],
    work: int,
    sum_count: int = 0,
    scratch_floats: int = 0,
    threaded: bool = True,
    over_entries: bool = False,
) -> Launch:
    """The interior rows run while the ghost entries travel, and the rows before and after them next."""
    matrices = list(dict.fromkeys(reading.matrix for reading in readings))
    rows, indptr = (
        matrices[0].local.shape[0],
        max((m.indptr for m in matrices), key=lambda starts: starts[-1]),
    )
    lo, hi = max(m.interior[0] for m in matrices), min(m.interior[1] for m in matrices)
    lo, hi = (lo, hi) if lo < hi else (rows, rows)
    edges = _Edges(readings, lo, hi)
    edge_frame = frame.copy()
    cuts = [int(indptr[row]) if over_entries else row for row in (0, lo, hi, rows)]

    def launch(table: Array, first: int, stop: int) -> Launch:
        starts = None if over_entries else indptr[first : stop + 1] - indptr[first]
        own = work * (stop - first) // max(cuts[-1], 1)
        return Launch(
            kernel, table, stop - first, own, sum_count, scratch_floats, starts, threaded, first=first
        )

    launches = [launch(frame, *cuts[1:3]), launch(edge_frame, *cuts[:2]), launch(edge_frame, *cuts[2:])]
    interior, others = Plan(frame, launches[:1]), Plan(edge_frame, launches[1:])

    def run() -> None:
        requests = edges.start(frame, edge_frame)
        interior(_NOTHING, _NOTHING)
        ranks.wait(requests)
        others(_NOTHING, _NOTHING)

    return _CallingBack(_Callback(ranks, run, launches, sum_count), frame, sum_count)


class _Edges:
    """What the rows outside lo to hi read: a copy of each operand, with the ghosts behind its own entries.

    Only the two ends of the copy are ever written, so the rest takes no memory.
    """

    def __init__(self, readings: Sequence[Reading], lo: int, hi: int) -> None:
        # Matrices with other ghosts get other places for them.
        offsets, ghosts = {}, 0
        for columns in dict.fromkeys(reading.matrix.columns for reading in readings):
            offsets[columns], ghosts = ghosts, ghosts + len(columns.ghosts)
        self._copies: dict[int, tuple[Array, int, int, int]] = {}
        self._exchanges: dict[tuple[int, Any], tuple[Array, Array]] = {}
        self._replaced: dict[int, Array] = {}
        for matrix, operand, row_bytes, indices in readings:
            columns, row = matrix.columns, np.dtype((np.void, row_bytes))
            own, offset = columns.count, offsets[columns]
            # The pass may also read the operand row by row.
            copy, _, head, tail = self._copies.get(operand) or (np.empty(own + ghosts, row), own, lo, hi)
            before, after = matrix.indices[: matrix.indptr[lo]], matrix.indices[matrix.indptr[hi] :]
            head = min(max(head, int(before.max(initial=-1, where=before < own)) + 1), own)
            tail = max(min(tail, int(after.min(initial=own))), head)
            self._copies[operand], self._replaced[operand] = (copy, own, head, tail), copy
            arriving = copy[own + offset : own + offset + len(columns.ghosts)]
            self._exchanges[operand, columns] = np.empty(len(columns.plan.sent), row), arriving
            if offset and indices is not None:
                self._replaced[indices] = matrix.shifted_indices(offset)
        self._places = np.array(list(self._replaced), np.intp)
        self._addresses = np.array([address(array) for array in self._replaced.values()], np.int64)

    def start(self, frame: Array, edge_frame: Array) -> list[Any]:
        sources, requests = {}, []
        for operand, (copy, own, head, tail) in self._copies.items():
            source = sources[operand] = _memory(int(frame[operand]), own, copy.dtype)
            copy[:head], copy[tail:own] = source[:head], source[tail:]
        for (operand, columns), (leaving, arriving) in self._exchanges.items():
            requests += columns.start_exchange(sources[operand], leaving, arriving)
        edge_frame[:] = frame
        edge_frame[self._places] = self._addresses
        return requests
