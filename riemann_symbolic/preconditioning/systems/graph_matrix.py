"""A graph's derivative at one point, in the forms that the kinds of preconditioner ask for."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ...errors import SetupFailed
from ...native.stacks import by_items
from .columns import ColumnSystems, Part
from .graph import Graph
from .nodes import Nodes


class GraphMatrix:
    """One assembly. With `is_diagonal`, only the blocks of each node with itself."""

    def __init__(self, graph: Graph, is_diagonal: bool = False) -> None:
        self.graph, self._is_diagonal, frames = graph, is_diagonal, graph.frames()
        self.nodes = self.ambient_nodes = graph.nodes_with(frames)
        self.blocks = graph.term_blocks(frames, is_diagonal)

    def _values(self, with_curvature: bool) -> np.ndarray:
        graph = self.graph
        size = (
            sum(g.nodes * g.width**2 for g in graph.nodes.groups)
            if self._is_diagonal
            else graph.pattern.entries
        )
        blocks = {
            n: b for n, b in self.blocks.items() if with_curvature or not graph.couplings[n].from_curvature
        }
        values = graph.add(np.zeros(size), blocks, self._is_diagonal)
        if not np.isfinite(values.sum()):
            raise SetupFailed("the derivative is not finite")
        return values

    @cached_property
    def own(self) -> np.ndarray:
        """The entries without the manifolds' curvature terms."""
        return self._values(with_curvature=False)

    @cached_property
    def values(self) -> np.ndarray:
        return self._values(with_curvature=True)

    def matrix(self, nodes: Nodes) -> Any:
        return self.graph.matrix(self.values)

    def split(self, nodes: Nodes) -> tuple[Any, Any]:
        """`matrix` on the first group of nodes, and all the rest of it."""
        whole, size = self.matrix(nodes).tocoo(), nodes.groups[0].span.stop
        is_rest = np.maximum(whole.row, whole.col) >= size
        rest = sparse.csr_array(
            (whole.data[is_rest], (whole.row[is_rest], whole.col[is_rest])), shape=whole.shape
        )
        return whole.tocsr()[:size, :size], rest

    def is_local(self) -> bool:
        return not self.graph.is_scattered

    def node_blocks(self) -> list[np.ndarray]:
        groups = self.nodes.groups
        parts = np.split(self.values, np.cumsum([g.nodes * g.width**2 for g in groups])[:-1])
        return [part.reshape(g.nodes, g.width, g.width) for g, part in zip(groups, parts, strict=True)]

    @cached_property
    def systems(self) -> ColumnSystems:
        parts = [Part(self.graph.matrix(self.own), np.eye(1), False)]
        if any(coupling.from_curvature for coupling in self.graph.couplings):
            parts.append(Part(self.graph.matrix(self.values - self.own), np.eye(1), True))
            parts[-1].left.eliminate_zeros()
        is_self_adjoint = self.graph.site.binding.program.derivation.is_self_adjoint
        return ColumnSystems(parts, None, (self.nodes.size, 1), is_self_adjoint)

    def low_rank(self, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((nodes.size, 0)), np.zeros((nodes.size, 0))

    def clamped(self) -> np.ndarray:
        """The pattern's entries, with each term's matrix replaced by the nearest semidefinite one."""
        graph, blocks, couplings = self.graph, self.blocks, self.graph.couplings
        out = np.zeros(graph.pattern.entries)
        for numbers in self._whole_terms():
            ends = list(dict.fromkeys(end for number in numbers for end in couplings[number][1:3]))
            edges = np.cumsum([0, *(graph.width(end.variable) for end in ends)])
            spans = {end: slice(a, b) for end, a, b in zip(ends, edges, edges[1:], strict=False)}
            places = {n: (..., spans[couplings[n].source], spans[couplings[n].target]) for n in numbers}
            matrices = np.zeros((len(blocks[numbers[0]]), edges[-1], edges[-1]))
            for number in numbers:
                matrices[places[number]] += blocks[number]
            _clamp(matrices)
            # Blocks that were zero fill in, and the pattern has no place for them. Their rows make up for it.
            sizes, once = np.abs(matrices), {couplings[n][1:3]: n for n in numbers}
            for number in once.values():
                sizes[places[number]] = 0
            np.einsum("ijj->ij", matrices)[...] += sizes.sum(axis=2)
            graph.add(out, {n: np.ascontiguousarray(matrices[places[n]]) for n in once.values()})
        return out

    def _whole_terms(self) -> list[list[int]]:
        by_count: dict[Any, list[int]] = defaultdict(list)
        for number, coupling in enumerate(self.graph.couplings):
            by_count[coupling.terms].append(number)
        return list(by_count.values())


def _clamp(matrices: np.ndarray) -> None:
    def clamp(part: slice) -> None:
        values, vectors = np.linalg.eigh(matrices[part])
        matrices[part] = vectors * np.maximum(values, 0)[:, None, :] @ vectors.mT

    by_items(clamp, matrices)
