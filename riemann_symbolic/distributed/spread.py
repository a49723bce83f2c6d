"""A dimension whose consecutive rows are split over ranks, and a flat vector that is made of several."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, Self

import numpy as np

from ..native.launch import Launch
from ..native.spans import WHOLE, Array, Ranks, Sample, Share, Span, any_span, span_of, total_of
from ..native.store import Kernel
from .communicator import Communicator
from .passes import Reading, overlapped, summed

# Random numbers are drawn in blocks of about this many. Up to the second count each rank runs through the
# stream of one process, and keeps its rows. Beyond, each block has a stream of its own.
_BLOCK, _ONE_STREAM = 2**14, 2**25


class _OverRanks(Span):
    ranks: Communicator
    is_split = True

    def sum(self, own: Any) -> Any:
        return self.ranks.sum(own)

    def max(self, values: Array, axis: int | None = None) -> Any:
        return self.ranks.max(np.max(values, axis=axis, initial=-np.inf))

    def min(self, values: Array, axis: int | None = None) -> Any:
        return -self.ranks.max(-np.min(values, axis=axis, initial=np.inf))

    def any(self, mask: Any) -> bool:
        return bool(self.sum(np.any(mask)))

    def all(self, mask: Any) -> bool:
        return not self.sum(not np.all(mask))

    def fill_uniform(self, rng: np.random.Generator, out: Array) -> None:
        out[...] = self.draw(rng, np.random.Generator.random, out.shape)


class Spread(_OverRanks):
    def __init__(self, ranks: Communicator, counts: Sequence[int]) -> None:
        self.ranks, self.starts = ranks, [0, *accumulate(map(int, counts))]
        self.start, self.stop = self.starts[ranks.rank : ranks.rank + 2]
        self.total = self.starts[-1]

    @classmethod
    def even(cls, ranks: Communicator, total: int) -> Self:
        return cls(ranks, [total // ranks.size + (rank < total % ranks.size) for rank in range(ranks.size)])

    @property
    def share(self) -> Share:
        return Share(self.stop - self.start, self, self.total)

    def mean(self, values: Array, axis: int | None = None) -> Any:
        own = values.sum(axis=axis)
        sums = self.sum(np.append(own, values.size if axis is None else len(values)))
        return (sums[:-1] / sums[-1].real).reshape(np.shape(own))[()]

    def std(self, values: Array) -> Any:
        return np.sqrt(self.mean(np.abs(values - self.mean(values)) ** 2))

    def norm(self, values: Array, axis: int | None = None) -> Any:
        return np.sqrt(self.sum(np.linalg.norm(values, axis=axis) ** 2))

    def first(self, finding: str | None) -> str | None:
        return next(filter(None, self.ranks.gather(finding)), None)

    def qr(self, tall: Array) -> tuple[Array, Array]:
        """Each rank's triangle is factorised again, with the others'."""
        q, triangle = np.linalg.qr(tall)
        triangles = self.ranks.gather(triangle)
        turns, r = np.linalg.qr(np.vstack(triangles))
        first = sum(map(len, triangles[: self.ranks.rank]))
        return q @ turns[first : first + len(triangle)], r

    def svd(self, tall: Array) -> tuple[Array, Array, Array]:
        q, r = self.qr(tall)
        left, values, right = np.linalg.svd(r, full_matrices=False)
        return q @ left, values, right

    def cond(self, tall: Array) -> Any:
        return np.linalg.cond(self.qr(tall)[1])

    def draw(self, rng: np.random.Generator, sample: Sample, shape: tuple[int, ...]) -> Array:
        rest, width = shape[1:], math.prod(shape[1:])
        rows = max(4, _BLOCK // width // 4 * 4)
        seed = None if self.total * width <= _ONE_STREAM else int(rng.integers(2**63))
        blocks = (
            range(0, self.total, rows) if seed is None else range(self.start // rows * rows, self.stop, rows)
        )
        out = np.empty(shape, sample(rng, (0, *rest)).dtype)
        for first in blocks:
            source = rng if seed is None else np.random.default_rng([seed, first])
            block = sample(source, (min(rows, self.total - first), *rest))
            if (lo := max(first, self.start)) < (hi := min(first + rows, self.stop)):
                out[lo - self.start : hi - self.start] = block[lo - first : hi - first]
        return out

    def whole(self, rows: Array) -> Array:
        return np.concatenate(self.ranks.gather(rows))

    def own(self, whole: Array) -> Array:
        return whole[self.start : self.stop]

    def taken_from(self, other: Spread, rows: Array) -> Array:
        """This rank's rows of an array that is split in another way."""
        out = np.empty((self.stop - self.start, *rows.shape[1:]), rows.dtype)
        outgoing, incoming = other._pieces(self, np.ascontiguousarray(rows)), self._pieces(other, out)
        self.ranks.wait(self.ranks.start_exchange(outgoing, incoming))
        return out

    def _pieces(self, other: Spread, rows: Array) -> list[tuple[int, Array]]:
        """This rank's rows, by the rank that has them in the other split."""
        cuts = np.clip(other.starts, self.start, self.stop) - self.start
        return [(rank, rows[cuts[rank] : cuts[rank + 1]]) for rank in np.flatnonzero(np.diff(cuts)).tolist()]

    def launch(
        self,
        kernel: Kernel,
        frame: Array,
        rows: int,
        work: int,
        sum_count: int = 0,
        scratch_floats: int = 0,
        threaded: bool = True,
    ) -> Launch:
        own = WHOLE.launch(kernel, frame, rows, work, sum_count, scratch_floats, threaded)
        return summed(self.ranks, frame, [own], [own], sum_count) if sum_count else own

    def product(
        self, matrix: Any, kernel: Kernel, frame: Array, operand: tuple[int, int], work: int, threaded: bool
    ) -> Launch:
        return overlapped(self.ranks, kernel, frame, [Reading(matrix, *operand)], work, threaded=threaded)


def flat_size(blocks: Sequence[tuple[int, int]], ranks: Ranks | None = None) -> int:
    """Of a vector with so many rows of so many floats. Given `ranks`, it is summed over them in any case."""
    ranks = ranks or any_span(rows for rows, _ in blocks).ranks
    return Flat(ranks, blocks).share if isinstance(ranks, Communicator) else sum(r * w for r, w in blocks)


class Flat(_OverRanks):
    """Variables end to end, each with its rows and the floats of one. Rank 0 counts the replicated ones."""

    def __init__(self, ranks: Communicator, blocks: Sequence[tuple[int, int]]) -> None:
        self.ranks, self._blocks = ranks, list(blocks)
        starts = [0, *accumulate(rows * width for rows, width in blocks)]
        self._size, self._total = starts[-1], sum(total_of(rows) * width for rows, width in blocks)
        self._parts = [
            (slice(first, stop), span_of(rows).is_split or ranks.rank == 0)
            for (rows, _), first, stop in zip(blocks, starts, starts[1:], strict=False)
        ]

    @property
    def share(self) -> Share:
        return Share(self._size, self, self._total)

    def norm(self, values: Array, axis: int | None = None) -> Any:
        return np.sqrt(self.sum(sum(values[part] @ values[part] for part, counts in self._parts if counts)))

    def masked_norm(self, values: Array, mask: Array) -> Any:
        return self.norm(np.where(mask, values, 0.0))

    def draw(self, rng: np.random.Generator, sample: Sample, shape: tuple[int, ...]) -> Array:
        draws = [span_of(block[0]).draw(rng, sample, block).reshape(-1) for block in self._blocks]
        return draws[0] if len(draws) == 1 else np.concatenate(draws)

    def launch(
        self,
        kernel: Kernel,
        frame: Array,
        rows: int,
        work: int,
        sum_count: int = 0,
        scratch_floats: int = 0,
        threaded: bool = True,
    ) -> Launch:
        if not sum_count:
            return WHOLE.launch(kernel, frame, rows, work, 0, scratch_floats, threaded)
        launches, counted = [], []
        for part, counts in self._parts:
            length = part.stop - part.start
            own = work * length // max(rows, 1)
            launches.append(
                Launch(
                    kernel, frame, length, own, sum_count, scratch_floats, None, threaded, first=part.start
                )
            )
            counted += launches[-1:] * counts
        return summed(self.ranks, frame, launches, counted, sum_count)
