"""Multigrid for unsymmetric and indefinite operators, and for systems of several fields on one mesh."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sparse

from ..factors.schur import Array, around_hubs
from ..interface import Inverse, Price
from ..ledger import FEW
from ..multigrid import nodal
from ..multigrid.k_cycle import KCycle
from ..systems.coupled import Coupled, InNodes
from .common import Bordered, OnForm
from .smoothed import COARSEN, HIERARCHY

# Variables that do not live on the mesh are borders, up to this many unknowns.
_MAX_HUBS = 64
# An iteration with a cycle costs about this many without.
_CYCLE = 4


class NodalMultigrid(OnForm[Coupled]):
    name, method, strength = "amg", "nodal multigrid", 4

    def applies(self) -> bool:
        return self.form.is_possible and not (self.need.definite or self.need.damping)

    def quotes(self) -> Iterator[Price]:
        if not self.form.has_dense_data:
            yield Price(self.setup_work(), FEW * _CYCLE * self.plain_work)

    def setup_work(self) -> float:
        return self.form.assembly_work + HIERARCHY + COARSEN * self.form.entries

    def shelf_life(self, refreshes: int) -> float:
        return 2.0 * 1.5**refreshes

    def set_up(self) -> Inverse:
        whole = self.form.whole()
        nodes, matrix = whole.ambient_nodes, sparse.csr_array(whole.matrix(whole.ambient_nodes))
        main = nodes.groups[0]
        # Variables on different meshes share no nodes.
        size, width = (
            (main.span.stop, main.width) if nodes.size - main.span.stop <= _MAX_HUBS else (nodes.size, 1)
        )
        levels = nodal.hierarchy(matrix[:size, :size] if size < nodes.size else matrix, width)
        cycle = KCycle(levels, self.need.may_vary, self.site.space.threaded)

        def solve(b: Array) -> Array:
            out = np.empty(b.shape, order="F")
            for column, result in zip(b.T, out.T, strict=True):
                cycle(np.ascontiguousarray(column), result)
            return out

        whole_solve = (
            around_hubs(matrix, np.arange(nodes.size) >= size, solve) if size < nodes.size else solve
        )
        return InNodes(nodes, Bordered(self.form, nodes, whole_solve, cycle.work))
