"""Factors of a graph's matrix on its Euclidean variables alone, for variable projection."""

from __future__ import annotations

from functools import cached_property
from itertools import product

import numpy as np

from ...linear.krylov import Vector
from ...manifolds import Euclidean
from ..factors.gauge import gauge_fixed_factors
from ..factors.supernodal import BlockFactors, BlockPattern, Elimination
from .graph import Graph


class FlatBlock:
    """Nothing is worked out before the first `solve`."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._is_flat = [isinstance(manifold.item, Euclidean) for manifold in graph.site.manifolds]
        self._matrix: np.ndarray | None = None
        self._factored: tuple[np.ndarray, BlockFactors] | None = None

    @property
    def is_proper(self) -> bool:
        """Whether there are unknowns both in it and beside it."""
        manifolds = self._graph.site.manifolds
        return len({is_flat for is_flat, f in zip(self._is_flat, manifolds, strict=True) if f.dimension}) == 2

    def take(self, values: np.ndarray) -> None:
        """The entries of the whole pattern, which must be semidefinite."""
        self._matrix = values

    def solve(self, b: Vector, out: Vector) -> None:
        """`out` is zero in the other variables. Raises SetupFailed."""
        if self._matrix is not None:
            self._refresh(self._matrix)
            self._matrix = None
        assert self._factored is not None
        own = b[self._places]
        self._factored[1].solve_into(own, own)
        out.fill(0.0)
        out[self._places] = own

    def _refresh(self, matrix: np.ndarray) -> None:
        graph, values = self._graph, matrix[self._entries]
        # A cost that is quadratic in these variables keeps its first factors.
        if self._factored is None or not np.array_equal(values, self._factored[0]):
            diagonal = matrix[graph.diagonal_places[self._unknowns]]
            self._factored = (
                values,
                gauge_fixed_factors(self._elimination, values, diagonal, graph.site.check_time),
            )

    @cached_property
    def _masks(self) -> list[np.ndarray]:
        """Of a node's unknowns, for each group of nodes."""
        graph = self._graph
        return [
            np.repeat([self._is_flat[k] for k in group.members], [graph.width(k) for k in group.members])
            for group in graph.nodes.groups
        ]

    @cached_property
    def _unknowns(self) -> np.ndarray:
        pairs = zip(self._masks, self._graph.nodes.groups, strict=True)
        return np.concatenate([np.tile(mask, group.nodes) for mask, group in pairs])

    @cached_property
    def _places(self) -> np.ndarray:
        """Of those unknowns in a flat vector."""
        graph = self._graph
        nodes, numbers = graph.nodes_with(graph.frames()), np.arange(graph.site.layout.size, dtype=float)
        return nodes.gather(numbers, np.empty(nodes.size))[self._unknowns].astype(np.intp)

    @cached_property
    def _group_of(self) -> np.ndarray:
        return np.repeat(np.arange(len(self._masks)), [group.nodes for group in self._graph.nodes.groups])

    @cached_property
    def _entries(self) -> np.ndarray:
        pattern = self._graph.pattern
        rows, columns = np.repeat(self._group_of, np.diff(pattern.indptr)), self._group_of[pattern.indices]
        is_kept = np.zeros(pattern.entries, bool)
        for (row, down), (column, across) in product(enumerate(self._masks), repeat=2):
            starts = pattern.block_starts[:-1][(rows == row) & (columns == column)]
            is_kept[starts[:, None] + np.flatnonzero(np.outer(down, across))] = True
        return is_kept

    @cached_property
    def _elimination(self) -> Elimination:
        pattern, widths = self._graph.pattern, np.array([mask.sum() for mask in self._masks])
        return Elimination(BlockPattern(pattern.indptr, pattern.indices, widths[self._group_of]))
