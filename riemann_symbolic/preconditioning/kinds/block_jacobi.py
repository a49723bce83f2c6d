"""The blocks that couple one row of the variables to itself. In completion: alternating least squares."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...compiler.analysis.structure import is_low_rank
from ...compiler.ir import postorder
from ..costs import WRITE
from ..factors.blocks import BlockDiagonal, inverses
from ..factors.schur import Array
from ..interface import Cost, Inverse, Lifetime
from ..systems.coupled import Coupled, InNodes
from ..systems.nodes import Nodes
from .common import OnForm


class BlockJacobi(OnForm[Coupled]):
    name, method, strength, is_relaxation = "block-jacobi", "the rows' blocks", 2, True
    lifetime = Lifetime.POINT

    def applies(self) -> bool:
        return self.form.is_possible and not self.need.damped

    def estimates(self) -> Iterator[Cost]:
        if self.form.is_graph:
            yield Cost(self.setup_work())
            return
        # Without such terms they hold no more than the diagonal does.
        terms = [node for _, node in self.form.derivation.structure.remainder]
        pairs = zip(terms, self.site.binding.program.lower(terms), strict=True)
        rest = (term for term, lowered in pairs if not is_low_rank(lowered, self.form.derivation.scales))
        if any(node.sparse or self.site.layout.has_matrices for node in postorder(rest)):
            yield Cost(self.setup_work())

    def setup_work(self) -> float:
        graph, shapes = self.form.graph, self.site.layout.shapes
        blocks = shapes if graph is None else [(group.nodes, group.width) for group in graph.nodes.groups]
        return self.form.rows_work + WRITE * sum(count * width**3 for count, width in blocks)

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
