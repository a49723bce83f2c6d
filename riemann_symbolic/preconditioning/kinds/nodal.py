"""Multigrid for unsymmetric and indefinite operators, and for systems of several fields on one mesh."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..factors.schur import Array, around_hubs
from ..interface import Inverse, Price
from ..ledger import FEW, MANY
from ..multigrid import nodal
from ..multigrid.k_cycle import KCycle
from ..systems.coupled import Coupled, InNodes
from .common import Bordered, OnForm
from .smoothed import COARSEN, HIERARCHY, LOYALTY

# Variables that do not live on the mesh are borders, up to this many unknowns.
_MAX_HUBS = 64
# An iteration with a cycle costs about this many without.
_CYCLE = 4


class NodalMultigrid(OnForm[Coupled]):
    name, method, strength, may_diverge = "amg", "nodal multigrid", 6, True

    def applies(self) -> bool:
        return self.form.is_possible and not (self.need.definite or self.need.damped)

    def quotes(self) -> Iterator[Price]:
        if not self.form.has_dense_data:
            yield Price(self.setup_work(), FEW * _CYCLE * self.plain_work)
            if self.form.has_scattered_data or not self._is_local:
                yield Price(self.setup_work(), MANY * _CYCLE * self.plain_work)

    @cached_property
    def _is_local(self) -> bool:
        return self.form.whole().is_local()

    def setup_work(self) -> float:
        return self.form.assembly_work + HIERARCHY + COARSEN / 2 * self.form.entries

    def loyalty(self) -> float:
        return LOYALTY

    def shelf_life(self, refreshes: int) -> float:
        return 3.0 * 1.5**refreshes

    def _main(self) -> tuple[csr_array, int, csr_array | None]:
        """The matrix on the mesh, the unknowns of a node, and the rows and columns of any others."""
        whole = self.form.whole()
        nodes = whole.ambient_nodes
        size, width = nodes.groups[0].span.stop, nodes.groups[0].width
        if 0 < nodes.size - size <= _MAX_HUBS:
            matrix, edges = whole.split(nodes)
            return matrix, width, edges
        # Variables on different meshes share no nodes.
        return whole.matrix(nodes), width if size == nodes.size else 1, None

    def set_up(self, shift: float) -> Inverse:
        (matrix, width, edges), nodes = self._main(), self.form.whole().ambient_nodes
        levels, size = nodal.hierarchy(matrix, width), matrix.shape[0]
        cycle = KCycle(levels, self.need.may_vary, self.site.space.threaded)

        def solve(b: Array) -> Array:
            out = np.empty(b.shape, order="F")
            for column, result in zip(b.T, out.T, strict=True):
                cycle(np.ascontiguousarray(column), result)
            return out

        whole_solve = solve if edges is None else around_hubs(edges, np.arange(nodes.size) >= size, solve)
        return InNodes(nodes, Bordered(self.form, nodes, whole_solve, cycle.work))
