"""Reads the structure of a linear operator off its expression, as a sum of terms L·v·R."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..ir import Node, Phase, postorder
from ..ir import algebra as al
from ..ir.costs import Scales, factors_of
from ..ir.matrix_free import is_matrix_free


class Sandwich(NamedTuple):
    """left·core·right, where only the core depends on the direction."""

    left: Node
    core: Node
    right: Node

    def whole(self) -> Node:
        return al.matmul(self.left, self.core, self.right)


class Expansion:
    """Multiplies a linear expression out, merging terms that share a factor."""

    def __init__(self, scales: Scales) -> None:
        self.scales = scales
        self._memo: dict[Node, list[Sandwich]] = {}

    def __call__(self, node: Node) -> list[Sandwich]:
        if node not in self._memo:
            self._memo[node] = merged(_shifts_apart(self._expand(node)))
        return self._memo[node]

    def _expand(self, node: Node) -> list[Sandwich]:
        if node.op in ("add", "zero"):
            return [s._replace(left=al.scale(c, s.left)) for c, t in al.terms_of(node) for s in self(t)]
        opaque = [Sandwich(al.identity(node.rows), node, al.identity(node.cols))]
        if node.is_scalar or node.op not in ("mul", "matmul"):
            return opaque
        chain = self._as_chain(node)
        k = next(k for k, factor in enumerate(chain) if factor.phase == Phase.DIRECTION)
        if chain[k] == node or (node.op == "mul" and self.scales.is_large(chain[k]) and chain[k].sparse):
            return opaque
        terms = []
        for left, core, right in self(chain[k]):
            scalar, right = al.split_scalars(al.matmul(right, *chain[k + 1 :]))
            terms.append(Sandwich(al.mul(scalar, al.matmul(*chain[:k], left)), core, right))
        return terms

    def _as_chain(self, node: Node) -> list[Node]:
        if node.op == "matmul":
            return list(node.args)
        late = next(a for a in node.args if a.phase == Phase.DIRECTION)
        early = al.mul(*(a for a in node.args if a != late))
        if node.cols == 1:
            return [early, late] if late.is_scalar else [al.diag(al.broadcast(early, node.shape)), late]
        if late.shape != node.shape:
            return [node]
        scalar, chain = factors_of(node)
        return [al.mul(scalar, al.identity(node.rows)), *chain]


def _shifts_apart(terms: list[Sandwich]) -> list[Sandwich]:
    """v·(R + I) as v·R and I·v, so that it can cancel exactly against (L − I)·v."""
    apart = []
    for left, core, right in terms:
        eye = al.identity(right.rows)
        shift = sum(c for c, t in al.terms_of(right) if t == eye)
        if shift and right.op == "add" and al.split_scalars(left)[1].op == "identity":
            apart.append(Sandwich(al.scale(shift, left), core, eye))
            right = al.sub(right, al.scale(shift, eye))
        apart.append(Sandwich(left, core, right))
    return apart


def merged(terms: list[Sandwich]) -> list[Sandwich]:
    return _merged(_merged(terms, "left"), "right")


def _merged(terms: list[Sandwich], side: str) -> list[Sandwich]:
    """Add up the factors on one side of terms that agree in the rest."""
    groups: dict[Sandwich, list[Node]] = defaultdict(list)
    for term in terms:
        scalar = al.ONE
        if side == "right":
            scalar, left = al.split_scalars(term.left)
            term = term._replace(left=left)
        groups[term._replace(**{side: al.ONE})].append(al.mul(scalar, getattr(term, side)))
    joined = []
    for key, factors in groups.items():
        term = key._replace(**{side: al.add(*factors)})
        if "zero" not in (term.left.op, term.right.op):
            scalar, right = al.split_scalars(term.right)
            joined.append(Sandwich(al.mul(scalar, term.left), term.core, right))
    return joined


def multiplied_out(node: Node, scales: Scales) -> Node:
    """`node` with every factor that is known at the point folded into one L and one R per term."""
    return al.add(al.zero(node.shape), *(term.whole() for term in Expansion(scales)(node)))


class Block(NamedTuple):
    """The contribution left·v·right of variable `source` to the field of variable `target`."""

    target: int
    source: int
    left: Node
    right: Node
    from_curvature: bool


@dataclass
class Structure:
    """A derivative before its projection: what can be assembled, and what stays matrix-free."""

    blocks: list[Block] = field(default_factory=list)
    # (variable, D) for a term D∘v in which each column has its own diagonal.
    entrywise: list[tuple[int, Node]] = field(default_factory=list)
    remainder: list[tuple[int, Node]] = field(default_factory=list)


def is_low_rank(term: Node, scales: Scales) -> bool:
    """Whether the direction reaches a lowered term only through small matrices."""

    def passes(node: Node) -> bool:
        return node.phase == Phase.DIRECTION and not all(map(scales.is_short, node.shape))

    reached = postorder([term], lambda node: node.args if passes(node) else ())
    return passes(term) and not any(node.op == "input" and passes(node) for node in reached)


def analyse(parts: Sequence[tuple[Node, Node]], directions: Sequence[Node], scales: Scales) -> Structure:
    """`parts` holds, per variable, the field's own derivative and the manifold's curvature term."""
    structure = Structure()
    expand = Expansion(scales)
    for target, pair in enumerate(parts):
        for from_curvature, node in enumerate(pair):
            for term in expand(node):
                if directions[target].stack is not None:
                    structure.remainder.append((target, term.whole()))
                    continue
                pieces = _pieces(term.left, scales) if term.core in directions else [term.left]
                kept = [p for p in pieces if term.core in directions and _is_assemblable(p, term, scales)]
                if kept:
                    source = directions.index(term.core)
                    structure.blocks.append(
                        Block(target, source, al.add(*kept), term.right, bool(from_curvature))
                    )
                for piece in pieces:
                    if piece not in kept:
                        _set_aside(structure, target, term._replace(left=piece), directions)
    return structure


def _pieces(node: Node, scales: Scales) -> list[Node]:
    """The terms of a matrix, with sums that mix sparse and other parts multiplied out."""
    pieces = []
    for coefficient, term in al.terms_of(node):
        scalar, chain = factors_of(term)
        k = next((k for k, f in enumerate(chain) if f.op == "add" and not f.sparse), None)
        if k is None or not scales.is_large(chain[k]) or not any(map(scales.is_implicit, chain[k].args)):
            pieces.append(al.scale(coefficient, term))
            continue
        for c, part in al.terms_of(chain[k]):
            whole = al.mul(scalar, al.matmul(*chain[:k], part, *chain[k + 1 :]))
            pieces += _pieces(al.scale(coefficient * c, whole), scales)
    return pieces


def _is_assemblable(left: Node, term: Sandwich, scales: Scales) -> bool:
    if left.stack is not None or any(map(is_matrix_free, (*factors_of(left)[1], term.right))):
        return False
    if left.sparse or not scales.is_large(left) or scales.is_large(term.core):
        return True
    # One dense factor is held already; a product of several may be far larger than any of them.
    return not scales.is_implicit(left) and sum(not f.sparse for f in factors_of(left)[1]) == 1


def _set_aside(structure: Structure, target: int, term: Sandwich, directions: Sequence[Node]) -> None:
    left, core, right = term
    scalar, plain_left = al.split_scalars(left)
    own = directions[target]
    if core.op == "mul" and own in core.args and (plain_left.op, right.op) == ("identity", "identity"):
        structure.entrywise.append((target, al.mul(scalar, *(a for a in core.args if a != own))))
        return
    structure.remainder.append((target, term.whole()))
