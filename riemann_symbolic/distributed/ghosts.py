"""The columns that a rank's rows touch: its own, then the ghosts, which other ranks hold."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..native.spans import Array
from .spread import Spread


class ExchangePlan(NamedTuple):
    # The rows that others need, and for each neighbour its part of those, or of the ghosts.
    sent: Array
    outgoing: list[tuple[int, slice]]
    incoming: list[tuple[int, slice]]


class Columns:
    def __init__(self, span: Spread, ghosts: Array | None = None) -> None:
        """`ghosts` are global numbers, which rise. None says that no rank has any."""
        self.span, self.count, self.is_own = span, span.stop - span.start, ghosts is None
        self.ghosts = np.zeros(0, np.int64) if ghosts is None else ghosts.astype(np.int64)
        self.width = self.count + len(self.ghosts)

    @cached_property
    def owners(self) -> list[tuple[int, slice]]:
        cuts = np.searchsorted(self.ghosts, self.span.starts).tolist()
        return [(rank, slice(cuts[rank], cuts[rank + 1])) for rank in np.flatnonzero(np.diff(cuts)).tolist()]

    @cached_property
    def plan(self) -> ExchangePlan:
        """Collective, the first time."""
        wishes: list[Array | None] = [None] * self.span.ranks.size
        for rank, part in self.owners:
            wishes[rank] = self.ghosts[part]
        sent, outgoing, count = [np.zeros(0, np.intp)], [], 0
        for rank, wish in enumerate(self.span.ranks.deal(wishes)):
            if wish is not None:
                sent.append(wish - self.span.start)
                outgoing.append((rank, slice(count, count := count + len(wish))))
        return ExchangePlan(np.concatenate(sent), outgoing, self.owners)

    def start_exchange(self, own: Array, leaving: Array, arriving: Array) -> list[Any]:
        sent, outgoing, incoming = self.plan
        np.take(own, sent, axis=0, out=leaving, mode="clip")
        return self.span.ranks.start_exchange(
            [(rank, leaving[part]) for rank, part in outgoing],
            [(rank, arriving[part]) for rank, part in incoming],
        )

    def extended(self, own: Array) -> Array:
        """These rows, and then the ghosts'."""
        out = np.empty((self.width, *own.shape[1:]), own.dtype)
        out[: self.count] = own
        leaving = np.empty((len(self.plan.sent), *own.shape[1:]), own.dtype)
        self.span.ranks.wait(self.start_exchange(own, leaving, out[self.count :]))
        return out

    def global_numbers(self, indices: Array) -> Array:
        numbers = np.add(indices, self.span.start, dtype=np.int32)
        foreign = np.flatnonzero(indices >= self.count)
        numbers[foreign] = self.ghosts[indices[foreign] - self.count]
        return numbers
