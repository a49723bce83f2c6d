"""Groups the columns of a factor into supernodes: dense panels, whose columns share their rows."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....native.launch import run_once
from ....native.pointers import integers, words
from ....native.store import ordered_kernel
from .pattern import BlockPattern, starts_of

# A panel stores its upper triangle too, so a wide one is cut at the next node.
_WIDEST = 192
# In operations on numbers: what it takes to scatter an entry of an update, and to handle a panel at all.
_SCATTER_WORK, _PANEL_WORK = 4, 200


@ordered_kernel
def _count(table: int, zero: int, n: int, sums: int, scratch: int) -> None:
    """The elimination tree, and the unknowns below each node in the factor. It stops beyond the allowance."""
    frame = words(table)
    indptr, indices, widths = integers(frame[0]), integers(frame[1]), integers(frame[2])
    order, rank, parent, below = (
        integers(frame[3]),
        integers(frame[4]),
        integers(frame[5]),
        integers(frame[6]),
    )
    seen, allowed = integers(frame[7]), frame[8]
    for k in range(n):
        node, seen[k] = order[k], k
        for place in range(indptr[node], indptr[node + 1]):
            j = rank[indices[place]]
            while j < k and seen[j] != k:
                if parent[j] == n:
                    parent[j] = k
                below[j] += widths[node]
                allowed -= widths[node] * widths[order[j]]
                seen[j], j = k, parent[j]
        if allowed < 0:
            break


@ordered_kernel
def _group(table: int, zero: int, n: int, sums: int, scratch: int) -> None:
    """Puts the tree in depth-first order, and marks the places where a panel begins."""
    frame = words(table)
    parent, below, widths, size = (
        integers(frame[0]),
        integers(frame[1]),
        integers(frame[2]),
        integers(frame[3]),
    )
    heir, cursor, visits, begins = (
        integers(frame[4]),
        integers(frame[5]),
        integers(frame[6]),
        integers(frame[7]),
    )
    # The child with the most rows comes just before its parent, whose panel it may then share.
    for j in range(n):
        size[parent[j]] += size[j]
        if heir[parent[j]] < 0 or below[j] >= below[heir[parent[j]]]:
            heir[parent[j]] = j
    # A branch ends at its top's place, `last`. Node n stands for the parent of all roots.
    last = integers(frame[8])
    last[n], cursor[n] = n, n - size[heir[n]]
    for back in range(n):
        j = n - 1 - back
        above = parent[j]
        if heir[above] == j:
            last[j] = last[above] - 1
        else:
            last[j] = cursor[above] - 1
            cursor[above] -= size[j]
        visits[last[j]] = j
        cursor[j] = last[j] - (size[heir[j]] if heir[j] >= 0 else 0)
    columns, widest, scatter_work, panel_work = zero, frame[9], frame[10], frame[11]
    for place in range(n):
        j = visits[place]
        if heir[j] >= 0 and columns < widest:
            # Joining pads each of the panel's columns with zeros, and saves its update.
            rows = below[heir[j]]
            zeros = widths[j] + below[j] - rows
            if columns * zeros * (2.0 * rows + zeros + columns) <= scatter_work * rows * rows + panel_work:
                begins[place] = 0
        columns = widths[j] + (0 if begins[place] else columns)


@ordered_kernel
def _list_rows(table: int, zero: int, n: int, sums: int, scratch: int) -> None:
    """A node's unknowns are rows of the panels on the paths from its earlier neighbours up to its own."""
    frame = words(table)
    indptr, indices, order, rank = (
        integers(frame[0]),
        integers(frame[1]),
        integers(frame[2]),
        integers(frame[3]),
    )
    starts, panel_of, parent, seen = (
        words(frame[4]),
        integers(frame[5]),
        integers(frame[6]),
        integers(frame[7]),
    )
    cursor, rows, update_starts, updates = (
        words(frame[8]),
        integers(frame[9]),
        words(frame[10]),
        words(frame[11]),
    )
    bounds, count = words(frame[12]), zero
    for k in range(n):
        target = panel_of[k]
        for place in range(indptr[order[k]], indptr[order[k] + 1]):
            j = rank[indices[place]]
            panel = panel_of[j if j < k else k]
            while panel <= target and seen[panel] != k:
                if panel < target and seen[panel] < bounds[target]:
                    updates[2 * count], updates[2 * count + 1] = panel, cursor[panel]
                    count += 1
                for row in range(starts[k], starts[k + 1]):
                    rows[cursor[panel]] = row
                    cursor[panel] += 1
                seen[panel], panel = k, parent[panel]
        update_starts[target + 1] = count


class Rows(NamedTuple):
    """Each panel's rows, and what updates it: pairs of an earlier panel and a place in `indices`."""

    indices: np.ndarray
    update_starts: np.ndarray
    updates: np.ndarray


class Supernodes:
    """The panels for an order of the nodes that have unknowns, which is changed to one with the same fill.

    If `entries` exceeds `most_entries`, counting has stopped early and nothing else may be used.
    """

    def __init__(self, pattern: BlockPattern, order: np.ndarray, most_entries: float) -> None:
        n, self.pattern = len(order), pattern
        rank, parent = np.full(len(pattern.widths), n, np.int32), np.full(n, n, np.int32)
        rank[order] = np.arange(n)
        below, cursor, visits, last = np.zeros((4, n + 1), np.int32)
        graph = [pattern.indptr, pattern.indices, pattern.widths]
        run_once(_count, n, [*graph, order, rank, parent, below, cursor, int(most_entries)])
        size, begins = np.ones((2, n + 1), np.int32)
        tree = [parent, below, pattern.widths[order], size, np.full(n + 1, -1, np.int32), cursor]
        if n:
            run_once(_group, n, [*tree, visits, begins, last, _WIDEST, _SCATTER_WORK, _PANEL_WORK])
        visits = visits[:n]
        self.order, self.rank = order[visits], rank
        rank[self.order] = np.arange(n)
        # By the nodes' places in the order: their first columns, and where the panels begin.
        self.node_starts = starts_of(pattern.widths[self.order])
        self.bounds = np.flatnonzero(begins).astype(np.int64, copy=False)
        self.roots = np.flatnonzero(parent[visits] == n)
        tops = visits[self.bounds[1:] - 1]
        self._panel_of = np.cumsum(begins, dtype=np.int32) - 1
        self._parents = self._panel_of[np.append(last[:n], n)[parent[tops]]]
        self.column_starts = self.node_starts[self.bounds]
        self.widths = np.diff(self.column_starts)
        self.heights = self.widths + below[tops]
        self.row_starts, self.value_starts = starts_of(self.heights), starts_of(self.widths * self.heights)
        self.entries = int(self.value_starts[-1])
        width, under = self.widths.astype(float), below[tops].astype(float)
        self.flops = float((width * (under * (under + width) / 2 + width * width / 6)).sum())

    @cached_property
    def rows(self) -> Rows:
        panels, pattern = len(self.widths), self.pattern
        indices = np.empty(self.row_starts[-1], np.int32)
        update_starts = np.zeros(panels + 1, np.int64)
        # A bound: only the part that is written takes memory.
        updates = np.empty((len(indices) - pattern.unknowns, 2), np.int64)
        graph = [pattern.indptr, pattern.indices, self.order, self.rank, self.node_starts]
        tree = [self._panel_of, self._parents, np.full(panels, -1, np.int32), self.row_starts.copy()]
        run_once(_list_rows, len(self.order), [*graph, *tree, indices, update_starts, updates, self.bounds])
        return Rows(indices, update_starts, updates[: update_starts[-1]].copy())
