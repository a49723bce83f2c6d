"""The numbering of the coupled matrix: unknowns that share a row of their variables lie side by side."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from ...compiler.evaluate import row_indices
from ...compiler.linear_maps import block_diagonal
from ...linear.krylov import Vector
from ...runtime.binding import Layout


class Group(NamedTuple):
    """Variables with equally many rows. A node is one row of each."""

    members: list[int]
    start: int
    nodes: int
    width: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.nodes * self.width)


class Nodes:
    """A variable with `frames` gets coordinates in them, which leave out each row's normal."""

    def __init__(self, layout: Layout, frames: Mapping[int, np.ndarray]) -> None:
        self._layout, self._frames = layout, frames
        by_rows: dict[int, list[int]] = defaultdict(list)
        for k, (rows, _) in enumerate(layout.shapes):
            by_rows[rows].append(k)
        self.groups: list[Group] = []
        self._places: dict[int, tuple[Group, slice]] = {}
        self.size = 0
        for rows in sorted(by_rows, reverse=True):
            members = by_rows[rows]
            widths = [
                frames[k].shape[2] if k in frames else self._rows(np.empty(layout.size), k).shape[1]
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

    def _rows(self, flat: Vector, k: int) -> np.ndarray:
        return flat[self._layout.starts[k] : self._layout.starts[k + 1]].reshape(
            self._layout.shapes[k][0], -1
        )

    def _own(self, vector: np.ndarray, k: int) -> np.ndarray:
        group, columns = self._places[k]
        return vector[group.span].reshape(group.nodes, group.width)[:, columns]

    def gather(self, flat: Vector, out: Vector) -> Vector:
        for k in self._places:
            rows = self._rows(flat, k)
            self._own(out, k)[...] = (
                np.einsum("ia,iab->ib", rows, self._frames[k]) if k in self._frames else rows
            )
        return out

    def scatter(self, vector: Vector, flat: Vector) -> None:
        for k in self._places:
            own = self._own(vector, k)
            self._rows(flat, k)[...] = (
                np.einsum("ib,iab->ia", own, self._frames[k]) if k in self._frames else own
            )

    def columns(self, k: int, block: np.ndarray) -> np.ndarray:
        """Columns in the entries of variable k, as columns in this numbering."""
        out = np.zeros((self.size, block.shape[1]))
        out[self._numbers[k]] = self._bases[k].T @ block if k in self._frames else block
        return out

    def matrix(self, blocks: Mapping[tuple[int, int], Any]) -> Any:
        """From the blocks of each (target, source). One block that needs no change is not copied."""
        if self.is_plain and len(self._places) == len(blocks) == 1:
            return blocks[0, 0]
        rows, columns, data = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)], [np.zeros(0)]
        for (target, source), block in blocks.items():
            block = sparse.csr_array(block)
            block = block @ self._bases[source] if source in self._frames else block
            block = self._bases[target].T.tocsr() @ block if target in self._frames else block
            rows.append(self._numbers[target][row_indices(block)])
            columns.append(self._numbers[source][block.indices])
            data.append(block.data)
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.concatenate(data), places), shape=(self.size, self.size))

    @cached_property
    def _numbers(self) -> dict[int, np.ndarray]:
        steps = np.arange(self.size, dtype=np.int32)
        return {k: self._own(steps, k).ravel() for k in self._places}

    @cached_property
    def _bases(self) -> dict[int, Any]:
        return {k: block_diagonal(frames) for k, frames in self._frames.items()}
