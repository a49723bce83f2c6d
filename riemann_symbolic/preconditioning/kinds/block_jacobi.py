"""The blocks that couple one row of the variables to itself. In completion: alternating least squares."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...compiler.analysis.structure import is_low_rank
from ...compiler.ir import postorder
from ..factors.blocks import BlockDiagonal, inverses
from ..factors.schur import Array
from ..interface import Inverse, Price
from ..ledger import assembly_work
from ..systems.coupled import Coupled, InNodes
from ..systems.nodes import Nodes
from .common import OnForm

# The work of inverting a block, per multiply-add.
_INVERT = 6
# The iterations that a solve may still need where sparse terms couple the rows.
_ON_A_MESH = 500


class BlockJacobi(OnForm[Coupled]):
    name, method, strength, is_stopgap = "block-jacobi", "the rows' blocks", 2, True
    # The blocks change with the point, and cost only a few products.
    is_fleeting = wants_shift = True

    def applies(self) -> bool:
        return self.form.is_possible and not self.need.damped

    def quotes(self) -> Iterator[Price]:
        if self.form.is_graph:
            yield Price(self.setup_work())
            return
        structure, shapes = self.form.derivation.structure, self.site.layout.shapes
        is_coupled = any(
            b.target != b.source and shapes[b.target][0] == shapes[b.source][0] for b in structure.blocks
        )
        # Otherwise they hold no more than the diagonal does.
        terms = [node for _, node in structure.remainder]
        pairs = zip(terms, self.site.binding.program.lower(terms), strict=True)
        rest = (term for term, lowered in pairs if not is_low_rank(lowered, self.form.derivation.scales))
        is_local = any(node.sparse or self.site.layout.has_matrices for node in postorder(rest))
        if is_local:
            yield Price(self.setup_work())
        elif is_coupled:
            # On a mesh they do little, so they wait until multigrid would have been due.
            yield Price(self.setup_work(), _ON_A_MESH * self.plain_work)

    def setup_work(self) -> float:
        if (graph := self.form.graph) is not None:
            return graph.work / 2 + _INVERT * sum(
                group.nodes * group.width**3 for group in graph.nodes.groups
            )
        return assembly_work(self.site) + _INVERT * sum(
            rows * columns**3 for rows, columns in self.site.layout.shapes
        )

    def set_up(self, shift: float) -> Inverse:
        whole = self.form.by_rows()
        blocks = whole.node_blocks()
        for own in blocks:
            np.einsum("ijj->ij", own)[...] += shift
        # MINRES can go on if they are.
        is_definite = self.need.definite or (
            self.form.derivation.is_self_adjoint and all((np.einsum("ijj->ij", b) > 0).all() for b in blocks)
        )
        return InNodes(whole.nodes, _Blocks(whole.nodes, blocks, is_definite, self.site.space.threaded))


class _Blocks(Inverse):
    def __init__(self, nodes: Nodes, blocks: Sequence[Array], is_definite: bool, threaded: bool) -> None:
        self._parts = [
            (group.span, BlockDiagonal(inverses(own, is_definite), threaded))
            for group, own in zip(nodes.groups, blocks, strict=True)
            if own.size
        ]
        self.work, self.is_definite = sum(own.size for own in blocks), is_definite

    def apply(self, b: Array, out: Array) -> None:
        for span, part in self._parts:
            part.multiply(b[span].reshape(-1), out[span].reshape(-1))
