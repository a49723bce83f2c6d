"""The numbering of the coupled matrix: unknowns that share a row of their variables lie side by side."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from ...compiler.assembly.linear_maps import arrays_of, block_diagonal, diagonal_blocks
from ...linear.krylov import Vector
from ...native.launch import Launch, Plan, address, run_once
from ...native.pointers import integers, reals, words
from ...native.store import ordered_kernel
from ...runtime.binding import Layout


class Group(NamedTuple):
    """Coupled variables with equally many rows. A node is one row of each."""

    members: list[int]
    start: int
    nodes: int
    width: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.nodes * self.width)


@ordered_kernel
def _append(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """Adds a block's entries, renumbered, to the ends of their rows."""
    frame = words(table)
    indptr, indices, data = integers(frame[0]), integers(frame[1]), reals(frame[2])
    rows, columns, ends = integers(frame[3]), integers(frame[4]), integers(frame[5])
    new_indices, new_data = integers(frame[6]), reals(frame[7])
    for i in range(start, stop):
        k, place = indptr[i], ends[rows[i]]
        while k < indptr[i + 1]:
            new_indices[place], new_data[place] = columns[indices[k]], data[k]
            k, place = k + 1, place + 1
        ends[rows[i]] = place


@ordered_kernel
def _turn(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """Between a variable's rows in a flat vector, and their coordinates in its frames if it has any."""
    frame = words(table)
    entries, width, is_back = frame[3], frame[4], frame[8]
    count, inner, outer_step, inner_step = (
        (entries, width, width, 1) if is_back else (width, entries, 1, width)
    )
    for i in range(start, stop):
        row, node = reals(frame[0], frame[6] + i * entries), reals(frame[1], frame[7] + i * frame[5])
        source, target = (node, row) if is_back else (row, node)
        basis, j = reals(frame[2], i * entries * width), 0
        while j < count:
            total, k = (0.0, 0) if frame[2] else (source[j], inner)
            while k < inner:
                total, k = total + basis[j * outer_step + k * inner_step] * source[k], k + 1
            target[j], j = total, j + 1


class Nodes:
    """`pairs` of variables are coupled. One with `frames` gets coordinates that leave out the normals.

    `counts` says into how many rows each variable is cut, if not as in the layout.
    """

    def __init__(
        self,
        layout: Layout,
        pairs: Iterable[tuple[int, int]],
        frames: Mapping[int, np.ndarray],
        counts: Sequence[int] | None = None,
    ) -> None:
        self._layout, self._frames = layout, {k: np.ascontiguousarray(own) for k, own in frames.items()}
        counts = counts or [rows for rows, _ in layout.shapes]
        leaders = list(range(len(counts)))
        for a, b in pairs:
            if counts[a] == counts[b]:
                leaders = [leaders[a] if leader == leaders[b] else leader for leader in leaders]
        by_leader: dict[int, list[int]] = defaultdict(list)
        for k, leader in enumerate(leaders):
            by_leader[leader].append(k)
        self.groups: list[Group] = []
        self._places: dict[int, tuple[Group, slice]] = {}
        self.size = 0
        for members in sorted(by_leader.values(), key=lambda members: -counts[members[0]]):
            rows = counts[members[0]]
            widths = [
                frames[k].shape[2] if k in frames else (layout.starts[k + 1] - layout.starts[k]) // rows
                for k in members
            ]
            group, edges = Group(members, self.size, rows, sum(widths)), np.cumsum([0, *widths])
            self._places |= {
                k: (group, slice(a, b)) for k, a, b in zip(members, edges, edges[1:], strict=False)
            }
            self.groups.append(group)
            self.size = group.span.stop
        # Whether the numbering is that of flat vectors.
        self.is_plain = not frames and [g.members for g in self.groups] == [
            [k] for k in range(len(layout.shapes))
        ]

    def place(self, k: int) -> tuple[Group, slice]:
        """A variable's group, and its unknowns within a node."""
        return self._places[k]

    def is_framed(self, k: int) -> bool:
        return k in self._frames

    def _own(self, vector: np.ndarray, k: int) -> np.ndarray:
        group, columns = self._places[k]
        return vector[group.span].reshape(group.nodes, group.width)[:, columns]

    @cached_property
    def _turns(self) -> list[tuple[Plan, Plan]]:
        """For each variable, into these coordinates and out of them."""
        plans = []
        for k, (group, columns) in self._places.items():
            first, entries = self._layout.starts[k], self._layout.starts[k + 1] - self._layout.starts[k]
            frames, width = self._frames.get(k), columns.stop - columns.start
            sizes = [entries // group.nodes, width, group.width, first, group.start + columns.start]
            tables = [
                np.array([0, 0, 0 if frames is None else address(frames), *sizes, is_back], np.int64)
                for is_back in (False, True)
            ]
            work = entries * (1 if frames is None else int(width))
            forth, back = (Plan(table, [Launch(_turn, table, group.nodes, work)], [0]) for table in tables)
            plans.append((forth, back))
        return plans

    def gather(self, flat: Vector, out: Vector) -> Vector:
        for forth, _ in self._turns:
            forth(flat, out)
        return out

    def scatter(self, vector: Vector, flat: Vector) -> None:
        for _, back in self._turns:
            back(flat, vector)

    def columns(self, k: int, block: np.ndarray) -> np.ndarray:
        """Columns in the entries of variable k, as columns in this numbering."""
        out = np.zeros((self.size, block.shape[1]))
        out[self._numbers[k]] = self._bases[k].T @ block if k in self._frames else block
        return out

    def matrix(self, blocks: Mapping[tuple[int, int], Any], size: int | None = None) -> Any:
        """From the blocks of each (target, source), which may all lie in the first `size` unknowns.

        One block that needs no change is not copied.
        """
        size = self.size if size is None else size
        if self.is_plain and list(blocks) == [(0, 0)] and blocks[0, 0].shape[0] == size:
            return blocks[0, 0]
        framed, indptr = {}, np.zeros(size + 1, np.int32)
        for (target, source), block in sorted(blocks.items()):
            block = sparse.csr_array(block)
            block = block @ self._bases[source] if source in self._frames else block
            block = self._bases[target].T.tocsr() @ block if target in self._frames else block
            framed[target, source] = block
            indptr[1:][self._numbers[target]] += np.diff(block.indptr)
        np.cumsum(indptr, out=indptr)
        ends, indices, data = indptr[:-1].copy(), np.empty(indptr[-1], np.int32), np.empty(indptr[-1])
        for (target, source), block in framed.items():
            numbers = self._numbers[target], self._numbers[source]
            run_once(
                _append, block.shape[0], [*arrays_of(block), *numbers, ends, indices, data], 2 * block.nnz
            )
        return sparse.csr_array((data, indices, indptr), shape=(size, size))

    def diagonal_blocks(self, blocks: Mapping[tuple[int, int], Any]) -> list[np.ndarray]:
        """Of `matrix`, for each group."""
        totals = {
            group.members[0]: np.zeros((group.nodes, group.width, group.width)) for group in self.groups
        }
        for (target, source), block in blocks.items():
            (group, rows), (other, columns) = self._places[target], self._places[source]
            if group is other:
                own = diagonal_blocks(block, group.nodes)
                own = own @ self._frames[source] if source in self._frames else own
                own = self._frames[target].mT @ own if target in self._frames else own
                totals[group.members[0]][:, rows, columns] = own
        return list(totals.values())

    @cached_property
    def _numbers(self) -> dict[int, np.ndarray]:
        steps = np.arange(self.size, dtype=np.int32)
        return {k: self._own(steps, k).ravel() for k in self._places}

    @cached_property
    def _bases(self) -> dict[int, Any]:
        return {k: block_diagonal(frames) for k, frames in self._frames.items()}
