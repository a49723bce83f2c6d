"""Symbolic sizes made comparable, and the cheapest order of a chain of products."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from . import algebra as al
from .matrix_free import is_matrix_free
from .nodes import MOVES, Dim, Node, Phase, inputs_of, postorder

# Products over a dimension up to this size run in the row kernels; beyond it BLAS is faster.
SHORT_LIMIT = 96
# The items of a stack are unrolled up to this many rows or columns, and this many entries.
UNROLLED_SIZE, UNROLLED_ENTRIES = 12, 64
# Inverses, determinants and tables of derivatives are unrolled up to this order.
UNROLLED_ORDER = 4
_LONG, _UNKNOWN, _SHORT = 1e5, 1e3, 8.0
_ENTRIES_PER_ROW = 10.0
# How much a flop counts, by how often it is repeated.
_WEIGHT = {Phase.DATA: 1e-3, Phase.POINT: 0.03, Phase.DIRECTION: 1.0}


def moves_items(variables: Sequence[Node], roots: Iterable[Node]) -> bool:
    """Whether unknowns are items of stacks, rather than only combined with a stack of data."""
    has_moves = any(node.op in MOVES and node.phase != Phase.DATA for node in postorder(roots))
    return has_moves or any(x.stack is not None for x in variables)


def item_sizes(variables: Sequence[Node], roots: Sequence[Node]) -> set[str]:
    """The symbolic sizes for whose values kernels are specialised, if they are small."""
    if not moves_items(variables, roots):
        return set()
    stacked = [node for node in postorder([*variables, *roots]) if node.stack is not None]
    beside = [a for node in stacked if node.op not in ("unstack", "entries_at") for a in node.args]
    return {dim for node in stacked + beside for dim in node.shape if isinstance(dim, str)}


@dataclass(frozen=True)
class Scales:
    """Which dimensions are long (rows of variables and of sparse data) and which short (columns)."""

    long: frozenset[Dim]
    short: frozenset[Dim]
    # The values of the sizes of items that are unrolled.
    fixed: Mapping[str, int] = field(default_factory=dict, hash=False)
    # Those of which each rank has a part.
    split: frozenset[str] = frozenset()

    @classmethod
    def infer(
        cls,
        variables: Sequence[Node],
        roots: Iterable[Node],
        wide: Container[Dim] = (),
        fixed: Mapping[str, int] | None = None,
    ) -> Scales:
        """`wide` names the column counts that turned out to exceed SHORT_LIMIT."""
        roots, fixed = list(roots), fixed or {}
        long = {d for node in inputs_of(roots) if node.sparse or node.has_operator for d in node.shape}
        short: set[Dim] = set(fixed)
        for variable in variables:
            rows, cols = variable.shape
            if cols in long and rows not in long:
                rows, cols = cols, rows
            if not (isinstance(rows, int) and rows <= _SHORT) and rows not in fixed:
                long.add(rows)
            short.add(cols)
        long |= {node.rows for node in postorder(roots) if node.op == "selection" and node.cols in long}
        return cls(frozenset(long - {1}), frozenset(d for d in short - long if d not in wide), fixed)

    def unrolled_shape(self, node: Node) -> tuple[int, int] | None:
        """Its shape, if that is known and small enough to write out entry by entry."""
        rows, cols = (d if isinstance(d, int) else self.fixed.get(d, 0) for d in node.shape)
        is_small = max(rows, cols) <= UNROLLED_SIZE and rows * cols <= UNROLLED_ENTRIES
        return (rows, cols) if rows and cols and (is_small or node.op == "slopes") else None

    def is_short(self, dim: Dim) -> bool:
        return dim not in self.long and (dim <= SHORT_LIMIT if isinstance(dim, int) else dim in self.short)

    def nominal(self, dim: Dim) -> float:
        if self.is_short(dim):
            return 1.0 if dim == 1 else _SHORT
        return _LONG if dim in self.long else _UNKNOWN

    def is_large(self, node: Node) -> bool:
        return not (self.is_short(node.rows) or self.is_short(node.cols))

    def is_sparse(self, node: Node) -> bool:
        return node.sparse and self.is_large(node)

    def is_wide(self, node: Node) -> bool:
        """Kernels run along rows, so a wide value is computed as its transpose."""
        return self.is_short(node.rows) and not self.is_short(node.cols)

    def is_thin(self, inner: Dim, node: Node) -> bool:
        return self.nominal(inner) < min(map(self.nominal, node.shape))

    def is_implicit(self, node: Node) -> bool:
        """Whether a large matrix is made of sparse, low-rank and operator parts, and must not be formed."""
        if not self.is_large(node) or node.stack is not None:
            return False
        if node.sparse or (node.op != "add" and is_matrix_free(node)):
            return True
        if node.op == "add":
            return all(self.is_implicit(a) for a in node.args)
        chain = factors_of(node)[1]
        if len(chain) == 1:
            solves = al.is_inverse(chain[0]) and chain[0].args[0].sparse
            return solves or (chain[0] != node and self.is_implicit(chain[0]))
        return any(self.is_thin(f.cols, node) for f in chain[:-1]) or all(map(self.is_implicit, chain))

    def entries(self, node: Node) -> float:
        """The nominal cost of applying a matrix to one vector."""
        rows, cols = map(self.nominal, node.shape)
        if node.op in ("diag", "identity"):
            return rows
        if self.is_sparse(node):
            return rows * _ENTRIES_PER_ROW
        return 4 * _ENTRIES_PER_ROW * max(rows, cols) if self.is_implicit(node) else rows * cols


def factors_of(node: Node) -> tuple[Node, list[Node]]:
    """A scalar and a chain whose product is `node`, reading row and column scalings as diagonals."""
    scalar, core = al.split_scalars(node)
    if core.op == "matmul":
        return scalar, list(core.args)
    if core.op not in ("mul", "broadcast") or 1 in core.shape:
        return scalar, [core]
    full = [a for a in core.args if a.shape == core.shape]
    left = al.mul(al.ones((core.rows, 1)), *(a for a in core.args if a.cols == 1))
    right = al.mul(al.ones((1, core.cols)), *(a for a in core.args if a.rows == 1 and a.cols != 1))
    if len(full) == len(core.args):
        return scalar, [core]
    pieces = [al.diag(left), al.mul(*full), al.diag(al.transpose(right))] if full else [left, right]
    extra, product = al.split_scalars(al.matmul(*pieces))
    return al.mul(scalar, extra), list(product.args) if product.op == "matmul" else [product]


class Ordering:
    """The classic dynamic programme, with sparse factors, phases and already computed products."""

    def __init__(self, scales: Scales, known: Container[Node]) -> None:
        self.scales = scales
        self.known = known

    def split(self, chain: Sequence[Node]) -> int:
        """Where to cut a chain for its last product."""
        return 1 if len(chain) == 2 else self._best(tuple(chain), {})[1]

    def cost(self, chain: Sequence[Node]) -> float:
        return self._best(tuple(chain), {})[0]

    def _best(
        self, chain: tuple[Node, ...], memo: dict[tuple[Node, ...], tuple[float, int, float]]
    ) -> tuple[float, int, float]:
        """The cost, the cut, and the number of entries of the result."""
        if len(chain) == 1:
            return 0.0, 0, self.scales.entries(chain[0])
        if chain not in memo:
            rows, cols = self.scales.nominal(chain[0].rows), self.scales.nominal(chain[-1].cols)
            best = (math.inf, 1, 0.0)
            for cut in range(1, len(chain)):
                left_cost, _, left = self._best(chain[:cut], memo)
                right_cost, _, right = self._best(chain[cut:], memo)
                flops = left * right / self.scales.nominal(chain[cut].rows)
                entries = min(flops, rows * cols)
                cost = left_cost + right_cost + self._weight(chain, cut) * (flops + entries)
                # A sparse product reads any row of its operand, so one that must be computed costs a pass.
                for own, other in ((chain[:cut], chain[cut:]), (chain[cut:], chain[:cut])):
                    if len(own) == 1 < len(other) and own[0].op != "diag" and self.scales.is_sparse(own[0]):
                        cost += self._weight(chain, cut) * entries
                # Ties go to the first cut, which keeps A·X shared between a cost and its gradient.
                if cost < best[0] * (1 - 1e-9):
                    best = (cost, cut, entries)
            memo[chain] = (0.0, *best[1:]) if self._is_known(chain) else best
        return memo[chain]

    def _is_known(self, chain: tuple[Node, ...]) -> bool:
        product = Node("matmul", chain, (chain[0].rows, chain[-1].cols))
        return product in self.known or al.transpose(product) in self.known

    def _weight(self, chain: tuple[Node, ...], cut: int) -> float:
        dims = (chain[0].rows, chain[cut].rows, chain[-1].cols)
        is_large = not (self.scales.is_short(dims[0]) or self.scales.is_short(dims[2]))
        is_implicit = any(map(is_matrix_free, chain)) or all(map(self.scales.is_implicit, chain))
        if is_large and (len(set(dims)) > 1 or is_implicit):
            # A large product is never formed merely to be hoisted: its size is anybody's guess.
            return 4.0
        return _WEIGHT[Phase(max(factor.phase for factor in chain))]
