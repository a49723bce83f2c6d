"""What the rewrites share: the walk over an expression, and ways to read a product."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable

from ..ir import Node, Phase, Shape
from ..ir import algebra as al

_FUNCTIONS = ("map", "power", "mul")


class Rewriting(ABC):
    """From the top down, so that the largest pattern wins."""

    def __init__(self) -> None:
        self._memo: dict[Node, Node] = {}

    def __call__(self, node: Node) -> Node:
        if node not in self._memo:
            view = as_entrywise(node)
            if view is None:
                self._memo[node] = self.rule(node) or self.inside(node)
            else:
                self._memo[node] = node if self(view) == view else self(view)
        return self._memo[node]

    def inside(self, node: Node) -> Node:
        """The same operation on rewritten arguments."""
        args = tuple(map(self, node.args))
        return node if args == node.args else al.rebuild(node, args)

    @abstractmethod
    def rule(self, node: Node) -> Node | None:
        """The node with all that is under it rewritten, or None if no pattern starts here."""


def as_entrywise(node: Node) -> Node | None:
    """A dot product, a scaling by a diagonal, or the diagonal of a product, as an entrywise product."""
    if node.op in ("trace", "diagonal") and node.args[0].op == "matmul" and len(node.args[0].args) == 2:
        left, right = node.args[0].args
        return al.reduce_to(al.mul(left, al.transpose(right)), node.shape)
    if node.op != "matmul":
        return None
    chain = list(node.args)
    for k, factor in enumerate(chain):
        if factor.op == "diag" and k + 1 < len(chain):
            return al.matmul(*chain[:k], al.mul(factor.args[0], chain[k + 1]), *chain[k + 2 :])
        if factor.op == "diag":
            return al.matmul(*chain[: k - 1], al.mul(chain[k - 1], al.transpose(factor.args[0])))
    if node.is_scalar and (len(chain) == 2 or chain[-1].op in _FUNCTIONS):
        return al.total(al.mul(al.transpose(al.matmul(*chain[:-1])), chain[-1]))
    if node.is_scalar and chain[0].op in _FUNCTIONS:
        return al.total(al.mul(al.transpose(chain[0]), al.matmul(*chain[1:])))
    return None


def compact(node: Node) -> Node:
    """Without its repetition along rows or columns."""
    coefficient, core = al.peel(node)
    return al.scale(coefficient, core.args[0]) if core.op == "broadcast" else node


def constant_of(node: Node) -> float | None:
    """The real number in every entry, if there is one."""
    coefficient, core = al.peel(compact(node))
    if core.op == "zero":
        return 0.0
    return coefficient if core == al.ONE and isinstance(coefficient, float) else None


def varying_terms(node: Node) -> list[al.Term]:
    return [(c, t) for c, t in al.terms_of(node) if constant_of(t) is None]


def offset_of(node: Node) -> float:
    """The sum of the other terms."""
    return sum(c.real for c, t in al.terms_of(node) if constant_of(t) is not None)


def plus(*nodes: Node) -> Node:
    """The sum of values that are repeated to a common shape."""
    terms = [compact(node) for node in nodes if node.op != "zero"] or [al.constant(0)]
    return al.add(*(al.broadcast(term, al.joint_shape(terms)) for term in terms))


def fits(node: Node, shape: Shape) -> bool:
    return all(own in (1, other) for own, other in zip(node.shape, shape, strict=True))


def factors_in(node: Node) -> tuple[Node, ...]:
    """Those of an entrywise product, without its numeric coefficient."""
    core = al.peel(compact(node))[1]
    return core.args if core.op == "mul" else () if core == al.ONE else (core,)


def powers_in(factors: Iterable[Node]) -> dict[Node, float]:
    """The exponent of each base."""
    powers: dict[Node, float] = defaultdict(float)
    for factor in factors:
        base, exponent = (factor.args[0], factor.attr) if factor.op == "power" else (factor, 1.0)
        powers[base] += exponent
    return dict(powers)


def is_mask(factor: Node) -> bool:
    """Whether a zero of this factor is a zero of the product at all points nearby."""
    is_weight = factor.phase == Phase.DATA and (not factor.is_scalar or factor.stack is not None)
    varying = [term for _, term in varying_terms(factor)]
    is_step = factor.op == "add" and [(term.op, term.attr) for term in varying] == [("map", "sign")]
    return is_weight or is_step or factor.op == "indicator"
