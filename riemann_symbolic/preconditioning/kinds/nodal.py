"""Multigrid for unsymmetric and indefinite operators, and for systems of several fields on one mesh."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ...compiler.assembly.assemble import MAX_BORDERS
from ..costs import ANALYSE, FEW, HIERARCHY_CALL, MANY
from ..factors.schur import Array, around_hubs
from ..interface import Cost, Inverse
from ..multigrid import nodal
from ..multigrid.w_cycle import WCycle
from ..systems.coupled import Coupled, InNodes
from .common import Bordered, OnForm


class NodalMultigrid(OnForm[Coupled]):
    name, method, strength, may_diverge = "amg", "nodal multigrid", 6, True

    def applies(self) -> bool:
        return self.form.is_possible and not (self.need.definite or self.need.damped)

    def estimates(self) -> Iterator[Cost]:
        if not self.form.has_dense_data:
            yield Cost(self.setup_work(), FEW * self.form.cycle_work)
            if self.form.has_scattered_data or not self._is_local:
                yield Cost(self.setup_work(), MANY * self.form.cycle_work)

    @cached_property
    def _is_local(self) -> bool:
        return self.form.whole().is_local()

    def setup_work(self) -> float:
        return self.form.assembly_work + HIERARCHY_CALL + ANALYSE / 2 * self.form.entries

    @property
    def is_scalable(self) -> bool:
        return True

    def _main(self) -> tuple[csr_array, int, csr_array | None]:
        """The matrix on the mesh, the unknowns of a node, and the rows and columns of any others."""
        whole = self.form.whole()
        nodes = whole.ambient_nodes
        size, width = nodes.groups[0].span.stop, nodes.groups[0].width
        if 0 < nodes.size - size <= MAX_BORDERS:
            matrix, edges = whole.split(nodes)
            return matrix, width, edges
        # Variables on different meshes share no nodes.
        return whole.matrix(nodes), width if size == nodes.size else 1, None

    def set_up(self, shift: float) -> Inverse:
        (matrix, width, edges), nodes = self._main(), self.form.whole().ambient_nodes
        levels, size = nodal.hierarchy(matrix, width), matrix.shape[0]
        cycle = WCycle(levels, self.site.space.threaded)

        def solve(b: Array) -> Array:
            out = np.empty(b.shape, order="F")
            for column, result in zip(b.T, out.T, strict=True):
                cycle(np.ascontiguousarray(column), result)
            return out

        whole_solve = solve if edges is None else around_hubs(edges, np.arange(nodes.size) >= size, solve)
        return InNodes(nodes, Bordered(self.form, nodes, whole_solve, cycle.work))
