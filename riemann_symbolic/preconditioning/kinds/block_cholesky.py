"""Cholesky factors of a graph's matrix, node by node."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...errors import SetupFailed
from ..factors.anchoring import anchored_factors
from ..factors.schur import Array
from ..factors.supernodal import BlockFactors, Elimination
from ..interface import Inverse, Price
from ..ledger import FEW
from ..rows import without_zeros
from ..systems.coupled import Coupled, InNodes
from ..systems.flat_block import FlatBlock
from ..systems.graph import Graph
from ..systems.graph_matrix import GraphMatrix
from ..systems.nodes import Nodes
from .common import OnForm

# The work of ordering, per block, and of the factorisation, per multiply-add and per entry.
_ORDER, _MULTIPLY_ADD, _ENTRY = 300, 0.15, 6
# The ordering of a graph without locality takes this much longer.
_SCATTERED = 10
# Without it an iteration reaches one edge further. A run crosses the graph at least this many times.
_CROSSINGS = 10
# For a semidefinite matrix that rounding has left indefinite, as shares of its diagonal.
_SHIFTS = 1e-9, 1e-6, 1e-3, 1.0


class BlockCholesky(OnForm[Coupled]):
    name, method, strength = "direct", "block Cholesky factors", 9

    def __init__(self, form: Coupled) -> None:
        super().__init__(form)
        # What the last set-up spent on a matrix that is not definite. The next is likely to do the same.
        self._extra_work = 0.0

    def applies(self) -> bool:
        return self.need.definite and self.form.graph is not None

    @property
    def _graph(self) -> Graph:
        assert self.form.graph is not None
        return self.form.graph

    @cached_property
    def _elimination(self) -> Elimination:
        return Elimination(self._graph.pattern)

    @cached_property
    def _flat_block(self) -> FlatBlock:
        return FlatBlock(self._graph)

    def quotes(self) -> Iterator[Price]:
        graph = self._graph
        yield Price(graph.work)
        yield Price(graph.work + _ORDER * graph.adjacency.nnz * (_SCATTERED if graph.is_scattered else 1))
        yield Price(self.setup_work(), FEW * self.form.solve_work(self._elimination.entries))

    def setup_work(self) -> float:
        elimination = self._elimination
        return self._graph.work + _MULTIPLY_ADD * elimination.flops + _ENTRY * elimination.entries

    def is_wanted_at_once(self) -> bool:
        graph = self._graph
        try:
            return not graph.is_scattered and self.setup_work() <= _CROSSINGS * graph.depth * self.plain_work
        except SetupFailed:
            return False

    def shelf_life(self, refreshes: int) -> float:
        # Fresh factors also save Newton steps.
        return 0.5 * (1 + self._extra_work / self.setup_work())

    def _candidates(self, matrix: GraphMatrix) -> Iterator[np.ndarray]:
        """The derivative, and then matrices near it that are more likely to be definite."""
        graph = self._graph
        has_curvature = any(coupling.from_curvature for coupling in graph.couplings)
        yield matrix.values
        if has_curvature:
            # For a sum of squares that is linear in the entries, this is Gauss and Newton's matrix.
            yield matrix.own
        self._extra_work += matrix.clamping_work
        yield (values := matrix.clamped())
        diagonal = without_zeros(values[graph.diagonal_places])
        for shift in _SHIFTS:
            values[graph.diagonal_places] += shift * diagonal
            yield values

    def set_up(self, shift: float) -> Inverse:
        matrix, elimination = self.form.whole(), self._elimination
        assert isinstance(matrix, GraphMatrix)
        self._extra_work = 0.0
        for values in self._candidates(matrix):
            diagonal = values[self._graph.diagonal_places]
            try:
                factors = anchored_factors(elimination, values, diagonal, self.site.check_time)
            except SetupFailed:
                self._extra_work += self.setup_work() / 2
                continue
            inverse = _Following(self._graph, matrix.nodes, _Factors(factors, elimination.entries))
            inverse.is_anchored, inverse.is_modified = bool(factors.held.any()), values is not matrix.values
            if self._flat_block.is_proper:
                self._flat_block.take(values)
                inverse.flat_block = self._flat_block.solve
            return inverse
        raise SetupFailed("no matrix near the derivative is positive definite")


class _Following(InNodes):
    """The factors serve later points in coordinates that turn with the items, and so stay definite."""

    is_tangent = True

    def __init__(self, graph: Graph, nodes: Nodes, inverse: Inverse) -> None:
        super().__init__(nodes, inverse)
        self._graph, self._is_fresh = graph, True

    def follow(self) -> None:
        if not self._is_fresh:
            self._nodes = self._graph.nodes_with(self._graph.frames())
        self._is_fresh = False


class _Factors(Inverse):
    is_definite = True

    def __init__(self, factors: BlockFactors, entries: float) -> None:
        self._factors, self.work = factors, 3 * entries

    def apply(self, b: Array, out: Array) -> None:
        self._factors.solve_into(b.reshape(-1), out.reshape(-1))
