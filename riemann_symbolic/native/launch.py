"""Runs kernels over their rows, on several threads when there is enough work.

Every sum over the long dimension, in generated kernels and Krylov methods alike, is completed in
`_run_pass`, and over ranks by its `Span`. Rows are cut into chunks by size alone, so results do not
depend on the number of threads.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .pointers import reals, words
from .store import Kernel, entry_point, helper
from .team import (
    CHUNKS,
    FRAME,
    MAX_CHUNKS,
    PARTIALS,
    SIZE,
    SUM_COUNT,
    SUMS,
    THREADS,
    run_chunk,
    run_shared,
    team,
)

# A pass is threaded from this many entries on. Measured on two cores: a product of 27,000 entries takes
# 6.2 µs shared and 8.6 µs alone, so the hand-over costs about 2 µs.
THREADED_FROM = 16_000


def address(array: np.ndarray) -> int:
    return array.ctypes.data


def empty(shape: int | tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """An array that starts on a cache line, so that SIMD loads do not straddle two."""
    size = (math.prod(shape) if isinstance(shape, tuple) else shape) * np.dtype(dtype).itemsize
    if size < 4096:
        return np.empty(shape, dtype)
    raw = np.empty(size + 64, np.uint8)
    start = -address(raw) % 64
    return raw[start : start + size].view(dtype).reshape(shape)


@helper
def _run_pass(launch: int) -> None:
    record = words(launch)
    chunks = record[CHUNKS]
    if not (record[THREADS] > 1 and run_shared(launch)):
        for chunk in range(chunks):
            run_chunk(launch, chunk, 0)
    if chunks > 1:
        count, partials, sums = record[SUM_COUNT], reals(record[PARTIALS]), reals(record[SUMS])
        for k in range(count):
            sums[k] = partials[k]
        for chunk in range(1, chunks):
            for k in range(count):
                sums[k] += partials[chunk * count + k]


def _run_plan(plan: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
    frame, ports = words(plan[0]), plan[1]
    for k in range(ports):
        frame[2 * k] = np.int64(source.ctypes.data) + plan[2 + k]
        frame[2 * k + 1] = np.int64(target.ctypes.data) + plan[2 + k]
    for k in range(2 + ports, len(plan)):
        _run_pass(plan[k])


def _run_on_vectors(
    launch: int,
    a: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    d: np.ndarray,
    s: float,
    t: float,
    u: float,
    v: float,
) -> tuple[float, float, float]:
    record = words(launch)
    frame, scalars, sums = words(record[FRAME]), reals(record[FRAME], 4), reals(record[SUMS])
    frame[0], frame[1], frame[2], frame[3] = a.ctypes.data, b.ctypes.data, c.ctypes.data, d.ctypes.data
    scalars[0], scalars[1], scalars[2], scalars[3] = s, t, u, v
    _run_pass(launch)
    return sums[0], sums[1], sums[2]


# The same, for compiled callers.
run_plan, run_on_vectors = helper(_run_plan), helper(_run_on_vectors)


def vector_runner() -> Any:
    """Calls a launch whose frame starts with four vectors and four scalars; gives its first three sums."""
    return entry_point(_run_on_vectors, "(int64, " + "float64[::1], " * 4 + "float64, " * 4 + ")")


class Launch:
    """One kernel, ready to run on one frame. `work` counts the entries it touches."""

    def __init__(
        self,
        kernel: Kernel,
        frame: np.ndarray,
        rows: int,
        work: int,
        sum_count: int = 0,
        scratch_floats: int = 0,
        indptr: np.ndarray | None = None,
        threaded: bool = True,
        most_chunks: int = MAX_CHUNKS,
        first: int = 0,
    ) -> None:
        """Its rows are numbered from `first`."""
        chunks = 1
        while 2 * chunks <= min(most_chunks, rows) and chunks * chunks * THREADED_FROM <= work:
            chunks *= 2
        bounds = np.array([first, first + rows]) if chunks == 1 else first + _bounds(rows, chunks, indptr)
        threads = min(team.start(), chunks) if threaded and chunks > 1 else 1
        self.sums = np.zeros(max(sum_count, 3))
        partials = self.sums if chunks == 1 else np.empty(chunks * sum_count)
        scratch = empty((SIZE if threads > 1 else 1) * scratch_floats) if scratch_floats else partials
        self._arrays = (frame, bounds, partials, scratch)
        self._record = np.array(
            [
                *(kernel.address, address(frame), chunks, address(bounds)),
                *(address(self.sums), sum_count, address(partials)),
                *(address(scratch), 8 * scratch_floats, threads, team.address, work),
            ],
            np.int64,
        )
        self.address, self.work = address(self._record), work


def _bounds(rows: int, chunks: int, indptr: np.ndarray | None) -> np.ndarray:
    """Equal shares of the rows, or of rows and stored entries together."""
    bounds = np.arange(chunks + 1, dtype=np.int64) * rows // chunks
    if indptr is not None:
        marks = np.arange(0, rows, max(1, rows // 4096))
        load = indptr[marks] + 3 * marks
        shares = np.arange(1, chunks) * ((int(indptr[-1]) + 3 * rows) / chunks)
        bounds[1:-1] = marks[np.searchsorted(load, shares, side="right") - 1]
    return bounds


class Plan:
    """Launches that run in one call. `offsets` place each variable, in bytes, in a flat vector."""

    def __init__(self, frame: np.ndarray, launches: Sequence[Launch], offsets: Sequence[int] = ()) -> None:
        self._launches = list(launches)
        self.words = np.array(
            [address(frame), len(offsets), *offsets, *(one.address for one in launches)], np.int64
        )
        self._run = entry_point(_run_plan, "(int64[::1], float64[::1], float64[::1])")

    def __call__(self, source: np.ndarray, target: np.ndarray) -> None:
        self._run(self.words, source, target)


def run_once(
    kernel: Kernel,
    rows: int,
    arguments: Sequence[np.ndarray | int],
    work: int = 0,
    indptr: np.ndarray | None = None,
    scratch: int = 0,
) -> np.ndarray:
    """Runs a kernel whose frame is these arrays and numbers, and gives its first three sums.

    Without `work`, it gets all rows at once.
    """
    frame = np.array([address(a) if isinstance(a, np.ndarray) else a for a in arguments], np.int64)
    launch = Launch(kernel, frame, rows, work, 3, scratch, indptr)
    Plan(frame, [launch])(launch.sums, launch.sums)
    return launch.sums
