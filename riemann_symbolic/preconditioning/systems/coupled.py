"""The whole derivative as one real matrix, with constraints and low-rank terms as its border."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ...compiler.assembly.assemble import Assembly, expected_entries
from ...compiler.evaluation.evaluate import dense, extents, full_shape
from ...compiler.ir import Node, Phase, postorder
from ...compiler.ir.nodes import ELEMENTWISE, MOVES
from ...errors import SetupFailed, TooLarge
from ...linear.krylov import Vector
from ..costs import ASSEMBLE, assembly_work
from ..factors.fill import most_entries
from ..interface import Inverse, Need, Site
from ..rows import is_local, is_scattered
from .bordering import MAX_NORMALS, Border
from .columns import ColumnSystems, Part
from .form import Form
from .graph import Graph
from .graph_matrix import GraphMatrix
from .nodes import Nodes
from .separate import Separate
from .terms import most_in_a_product

Blocks = dict[tuple[int, int], Any]


class Coupled(Form):
    description, is_coupled, rank = "the coupled matrix", True, 1
    # It is chosen to be close to the derivative.
    starts_near = True

    def __init__(self, site: Site, need: Need, separate: Separate) -> None:
        super().__init__(site, need)
        self.separate = separate
        self.is_possible = (
            not any(manifold.is_two_sided for manifold in site.manifolds) or self.graph is not None
        )
        self._data: dict[Node, Any] = {}
        self._assembled: tuple[int, Whole | GraphMatrix] | None = None

    @cached_property
    def graph(self) -> Graph | None:
        """If the derivative is a sum over terms that join small items. Its kernels then assemble it."""
        program, pairs = (
            self.site.binding.program,
            zip(self.derivation.variables, self.site.manifolds, strict=True),
        )
        is_small = self.derivation.scales.unrolled_shape
        has_bases = all(is_small(x) or (x.stack is None and not f.is_constrained) for x, f in pairs)
        return Graph(self.site) if program.couplings and has_bases else None

    @property
    def is_graph(self) -> bool:
        return self.graph is not None

    @property
    def applies(self) -> bool:
        return self.is_possible and not self.separate.is_faithful

    @cached_property
    def has_scattered_data(self) -> bool:
        if self.graph is not None:
            return self.graph.is_scattered
        matrices = [value for value in self.site.binding.parameters.values() if sparse.issparse(value)]
        return bool(matrices) and all(map(is_scattered, matrices))

    @cached_property
    def _roots(self) -> list[list[Node]]:
        """The field's own derivative, and the curvature term, of each variable."""
        return [self.site.binding.program.lower(nodes) for nodes in zip(*self.derivation.parts, strict=True)]

    def _known(self, node: Node) -> Any:
        if node.phase != Phase.DATA:
            return self.site.point.computed([node])[0]
        if node not in self._data:
            self._data[node] = self.site.point.computed([node])[0]
        return self._data[node]

    @cached_property
    def entries(self) -> float:  # type: ignore[override]
        """Expected, before any assembly. A frame couples all the columns of a row."""
        if self.graph is not None:
            return self.graph.term_entries / 2
        site, roots = self.site, [root for roots in self._roots for root in roots]
        widths = [
            x[0].size
            for f, x in zip(site.manifolds, site.point.blocks, strict=True)
            if f.row_frames(x[:1]) is not None
        ]
        real = 4 if np.complex128 in site.layout.dtypes else 1
        return expected_entries(roots, self._known, site.binding.sizes) * max(widths, default=1) * real

    @cached_property
    def _term_entries(self) -> float:
        """Those of the matrices that an assembly without a graph holds for the operations on its terms."""
        if self.graph is not None or not self.derivation.moves_items:
            return 0.0
        sizes, roots = self.site.binding.sizes, [root for roots in self._roots for root in roots]
        nodes = [node for node in postorder(roots) if node.phase == Phase.DIRECTION]
        entries = {node: math.prod(extents(node, sizes)) for node in nodes}
        most = sum(entries[node] for node in nodes if node.op == "take")
        # The unknowns on which one entry of a term's value depends.
        widths: dict[Node, float] = {}
        for node in nodes:
            mixes = node.op not in ELEMENTWISE | MOVES
            reached = sum(widths[a] * (entries[a] if mixes else 1) for a in node.args if a in widths)
            widths[node] = min(reached, most) or 1
        return sum(
            widths[node] * math.prod(full_shape(node, sizes)) for node in nodes if node.stack is not None
        )

    @property
    def assembly_work(self) -> float:
        if self.graph is not None:
            return self.graph.work(is_diagonal=False)
        return max(assembly_work(self.site), ASSEMBLE * max(self.entries, self._term_entries))

    @property
    def rows_work(self) -> float:
        """Of `by_rows`. Without a graph, the terms' matrices are assembled whole."""
        if self.graph is not None:
            return self.graph.work(is_diagonal=True)
        return max(assembly_work(self.site), ASSEMBLE * self._term_entries)

    def whole(self) -> Whole | GraphMatrix:
        if self._assembled is None or self._assembled[0] != self.site.visits:
            self._assembled = None
            _require_memory(max(2 * self.entries, self._term_entries))
            self._assembled = self.site.visits, self._assemble(by_rows=False)
        return self._assembled[1]

    def by_rows(self) -> Whole | GraphMatrix:
        """Right only in the blocks that map each node to itself."""
        _require_memory(self._term_entries)
        return self._assemble(by_rows=True)

    def _assemble(self, by_rows: bool) -> Whole | GraphMatrix:
        if self.graph is not None:
            return GraphMatrix(self.graph, by_rows)
        limit = min(most_in_a_product(self.entries), most_entries())
        derivation, sizes = self.derivation, self.site.binding.sizes
        assembly = Assembly(derivation.directions, self._known, sizes, limit, by_rows, derivation.moves_items)
        own, curvature = (
            {(k, j): block for k, root in enumerate(roots) for j, block in assembly.blocks(k, root).items()}
            for roots in self._roots
        )
        for block in (*own.values(), *curvature.values()):
            if not np.isfinite(np.sum(block.data if sparse.issparse(block) else block)):
                raise SetupFailed("the derivative is not finite")
        return Whole(self.site, own, curvature, assembly)

    def systems(self) -> list[ColumnSystems]:
        return [self.whole().systems]

    def joined(self, build: Callable[[int, ColumnSystems], Inverse]) -> Inverse:
        return InNodes(self.whole().nodes, build(0, self.whole().systems))


def _require_memory(entries: float) -> None:
    if entries > most_entries():
        raise TooLarge(f"its assembly would hold about {entries:.1e} entries, more than memory holds")


class Whole:
    """One assembly."""

    def __init__(self, site: Site, own: Blocks, curvature: Blocks, assembly: Assembly) -> None:
        self._site, self._count = site, len(site.manifolds)
        self._own, self._curvature, self._definitions = own, curvature, assembly.definitions()
        self._border_sizes = {k: assembly.real_size(k) for k in self._definitions}
        frames = (f.row_frames(x) for f, x in zip(site.manifolds, site.point.blocks, strict=True))
        self.nodes = Nodes(
            site.layout, self._inside(own), {k: found for k, found in enumerate(frames) if found is not None}
        )
        # Frames turn from row to row, which hides the smooth vectors that multigrid relies on.
        self.ambient_nodes = Nodes(site.layout, self._inside(own), {})

    @cached_property
    def _sum(self) -> Blocks:
        own, curvature = self._own, self._curvature
        return own | curvature | {key: own[key] + curvature[key] for key in own.keys() & curvature.keys()}

    def _inside(self, blocks: Blocks) -> Blocks:
        return {key: block for key, block in blocks.items() if key[1] < self._count}

    def matrix(self, nodes: Nodes) -> Any:
        return nodes.matrix(self._inside(self._sum))

    def split(self, nodes: Nodes) -> tuple[Any, Any]:
        """`matrix` on the first group of nodes, and all the rest of it."""
        blocks, group = self._inside(self._sum), nodes.groups[0]
        main = {key: blocks.pop(key) for key in list(blocks) if set(key) <= set(group.members)}
        return nodes.matrix(main, group.span.stop), nodes.matrix(blocks)

    def is_local(self) -> bool:
        """Judged by the largest square block."""
        square = [
            b for b in self._inside(self._sum).values() if sparse.issparse(b) and b.shape[0] == b.shape[1]
        ]
        return not square or is_local(sparse.csr_array(max(square, key=lambda block: block.nnz)))

    def node_blocks(self) -> list[np.ndarray]:
        return self.nodes.diagonal_blocks(self._inside(self._sum))

    @cached_property
    def systems(self) -> ColumnSystems:
        """Without the border."""
        pieces = ((self._inside(self._own), False), (self._inside(self._curvature), True))
        parts = [
            Part(self.nodes.matrix(blocks), np.eye(1), flag) for blocks, flag in pieces if blocks or not flag
        ]
        is_self_adjoint = self._site.binding.program.derivation.is_self_adjoint
        return ColumnSystems(parts, None, (self.nodes.size, 1), is_self_adjoint)

    def low_rank(self, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
        """(U, W), such that the derivative is `matrix` + U·Wᵀ."""
        columns = {k: np.zeros((nodes.size, size)) for k, size in self._border_sizes.items()}
        rows = {k: np.zeros_like(block) for k, block in columns.items()}
        for (target, source), block in self._sum.items():
            if source in columns:
                columns[source] += nodes.columns(target, dense(block))
        for k, definition in self._definitions.items():
            for source, block in definition.items():
                transposed = dense(block).T
                rows[k] += rows[source] @ transposed if source in rows else nodes.columns(source, transposed)
        nothing = np.zeros((nodes.size, 0))
        return np.hstack([nothing, *columns.values()]), np.hstack([nothing, *rows.values()])


def border(site: Site, nodes: Nodes, low_rank: tuple[np.ndarray, np.ndarray]) -> Border:
    """With the constraints' normals at the current point."""
    normals = [np.zeros((nodes.size, 0))]
    room = min(MAX_NORMALS, most_entries() / 4 / max(nodes.size, 1))
    for k, (manifold, x) in enumerate(zip(site.manifolds, site.point.blocks, strict=True)):
        count = x.size * (1 + manifold.is_complex) - manifold.dimension
        if count <= room and not nodes.is_framed(k) and (found := manifold.normals(x)) is not None:
            room -= count
            flat = [
                np.asarray(found[0] @ multiplier, x.dtype).ravel().view(np.float64) for multiplier in found[1]
            ]
            normals.append(nodes.columns(k, np.column_stack(flat)))
    return Border(*low_rank, np.hstack(normals))


class InNodes(Inverse):
    """An inverse that works on one column in the numbering of `nodes`, for flat vectors."""

    def __init__(self, nodes: Nodes, inverse: Inverse) -> None:
        self._nodes, self._inverse, self.is_definite = nodes, inverse, inverse.is_definite
        self.work = inverse.work + (0 if nodes.is_plain else 8 * nodes.size)
        self._b, self._x = np.empty((2, nodes.size))

    def moved(self, site: Site | None) -> Inverse | None:
        inverse = self._inverse.moved(site)
        return inverse and InNodes(self._nodes, inverse)

    def update(self) -> None:
        self._inverse.update()

    def apply(self, b: Vector, out: Vector) -> None:
        if self._nodes.is_plain:
            self._inverse.apply(b[:, None], out[:, None])
        else:
            self._inverse.apply(self._nodes.gather(b, self._b)[:, None], self._x[:, None])
            self._nodes.scatter(self._x, out)
