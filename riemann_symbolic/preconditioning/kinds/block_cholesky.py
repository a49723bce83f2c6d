"""Cholesky factors of a graph's matrix, node by node."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...errors import SetupFailed
from ..costs import ANALYSE, DIAGONALISE, FEW, MULTIPLY_ADD, SCATTERED, WRITE, assembly_work
from ..factors.gauge import gauge_fixed_factors
from ..factors.schur import Array
from ..factors.supernodal import BlockFactors, Elimination
from ..interface import Cost, Inverse, Lifetime
from ..rows import without_zeros
from ..systems.coupled import Coupled, InNodes
from ..systems.flat_block import FlatBlock
from ..systems.graph import Graph
from ..systems.graph_matrix import GraphMatrix
from ..systems.nodes import Nodes
from .common import OnForm

# Without it an iteration reaches one edge further. A run crosses the graph at least this many times.
_CROSSINGS = 10
# For a matrix that is still indefinite, as shares of its diagonal.
_SHIFTS = 1e-9, 1e-6, 1e-3, 1.0, 1e3


class BlockCholesky(OnForm[Coupled]):
    name, method, strength = "direct", "block Cholesky factors", 9
    lifetime = Lifetime.SHORT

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

    def estimates(self) -> Iterator[Cost]:
        graph = self._graph
        yield Cost(self.form.assembly_work)
        yield Cost(
            self.form.assembly_work + ANALYSE * graph.adjacency.nnz * (SCATTERED if graph.is_scattered else 1)
        )
        yield Cost(self.setup_work(), FEW * self.form.solve_work(self._elimination.entries))

    def setup_work(self) -> float:
        return self.form.assembly_work + self._factorization_work + self._extra_work

    @property
    def _factorization_work(self) -> float:
        return MULTIPLY_ADD * self._elimination.flops + WRITE * self._elimination.entries

    @property
    def _least_plain_work(self) -> float:
        """Of the run, had it no preconditioner."""
        return max(_CROSSINGS * self._graph.depth, self.site.products) * self.plain_work

    def is_wanted_at_once(self) -> bool:
        if self._graph.is_scattered or self.form.assembly_work > self._least_plain_work:
            return False
        try:
            return self.setup_work() <= self._least_plain_work
        except SetupFailed:
            return False

    def _candidates(self, matrix: GraphMatrix) -> Iterator[np.ndarray]:
        """The derivative, and then matrices near it that are more likely to be definite."""
        graph = self._graph
        has_curvature = any(coupling.from_curvature for coupling in graph.couplings)
        yield matrix.values
        if has_curvature:
            # For a sum of squares that is linear in the entries, this is Gauss and Newton's matrix.
            yield matrix.own
        # Where a term joins many unknowns, this can cost more than the whole run.
        clamping = DIAGONALISE * graph.term_entries
        if clamping <= self._least_plain_work + assembly_work(self.site):
            self._extra_work += clamping
            yield (values := matrix.clamped())
        else:
            values = matrix.values.copy()
        diagonal = without_zeros(np.abs(values[graph.diagonal_places]))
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
                factors = gauge_fixed_factors(elimination, values, diagonal, self.site.check_time)
            except SetupFailed:
                self._extra_work += self._factorization_work / 2
                continue
            inverse = _Turning(self._graph, matrix.nodes, _Factors(factors, elimination.entries))
            inverse.fixes_gauge, inverse.is_modified = bool(factors.held.any()), values is not matrix.values
            if self._flat_block.is_proper:
                self._flat_block.take(values)
                inverse.flat_block = self._flat_block.solve
            return inverse
        raise SetupFailed("no matrix near the derivative is positive definite")


class _Turning(InNodes):
    """The factors serve later points in coordinates that turn with the items, and so stay definite."""

    is_tangent = True

    def __init__(self, graph: Graph, nodes: Nodes, inverse: Inverse) -> None:
        super().__init__(nodes, inverse)
        self._graph, self._is_fresh = graph, True

    def update(self) -> None:
        if not self._is_fresh:
            self._nodes = self._graph.nodes_with(self._graph.frames())
        self._is_fresh = False


class _Factors(Inverse):
    is_definite = True

    def __init__(self, factors: BlockFactors, entries: float) -> None:
        self._factors, self.work = factors, 3 * entries

    def apply(self, b: Array, out: Array) -> None:
        self._factors.solve_into(b.reshape(-1), out.reshape(-1))
