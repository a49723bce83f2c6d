"""A graph's derivative at one point, in the forms that the kinds of preconditioner ask for."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ...compiler.analysis.couplings import End
from ...errors import SetupFailed
from ...native.stacks import by_items
from .columns import ColumnSystems, Part
from .graph import Batch, Graph
from .nodes import Nodes


class GraphMatrix:
    """One assembly. With `is_diagonal`, only the blocks of each node with itself."""

    def __init__(self, graph: Graph, is_diagonal: bool = False) -> None:
        self.graph, self._is_diagonal, frames = graph, is_diagonal, graph.frames()
        self.nodes = self.ambient_nodes = graph.nodes_with(frames)
        self._frames = frames
        self._kept = list(graph.batches(frames, is_diagonal)) if graph.fits_in_a_batch else None

    def _batches(self) -> Iterable[Batch]:
        return self.graph.batches(self._frames, self._is_diagonal) if self._kept is None else self._kept

    def _values(self, with_curvature: bool) -> np.ndarray:
        graph = self.graph
        size = (
            sum(g.nodes * g.width**2 for g in graph.nodes.groups)
            if self._is_diagonal
            else graph.pattern.entries
        )
        values = np.zeros(size)
        for first, blocks in self._batches():
            pairs = ((graph.couplings[number], block) for number, block in blocks.items())
            kept = [
                (c.target, c.source, block) for c, block in pairs if with_curvature or not c.from_curvature
            ]
            graph.add(values, first, kept, self._is_diagonal)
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

    def _spans(self, numbers: Iterable[int]) -> dict[End, slice]:
        """Where each end of these couplings lies in a term's matrix."""
        ends = list(dict.fromkeys(end for number in numbers for end in self.graph.couplings[number][1:3]))
        edges = np.cumsum([0, *(self.graph.width(end.variable) for end in ends)]).tolist()
        return dict(zip(ends, map(slice, edges, edges[1:]), strict=True))

    def clamped(self) -> np.ndarray:
        """The pattern's entries, with each term's matrix replaced by the nearest semidefinite one."""
        graph, out = self.graph, np.zeros(self.graph.pattern.entries)
        for first, blocks in self._batches():
            spans = self._spans(blocks)
            order, count = max(span.stop for span in spans.values()), max(map(len, blocks.values()))
            matrices, kept = np.zeros((count, order, order)), []
            for number, block in blocks.items():
                coupling = graph.couplings[number]
                matrices[:, spans[coupling.source], spans[coupling.target]] += block
            _clamp(matrices)
            for target, source in product(spans, repeat=2):
                block = matrices[:, spans[source], spans[target]]
                if graph.has_blocks(target, source):
                    kept.append((target, source, block))
                else:
                    # It has filled in. Its row sums on the diagonal keep the rest semidefinite without it.
                    np.einsum("ijj->ij", matrices)[:, spans[source]] += np.abs(block).sum(axis=2)
            graph.add(
                out, first, [(target, source, np.ascontiguousarray(block)) for target, source, block in kept]
            )
        return out


def _clamp(matrices: np.ndarray) -> None:
    def clamp(part: slice) -> None:
        values, vectors = np.linalg.eigh(matrices[part])
        matrices[part] = vectors * np.maximum(values, 0)[:, None, :] @ vectors.mT

    by_items(clamp, matrices)
