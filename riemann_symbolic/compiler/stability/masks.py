"""Entries under a zero of a mask do not count, even if they are infinite.

A function that can fail gets a harmless argument there. That keeps its value and its slopes finite, so that
the derivatives need no test of their own.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..ir import ELEMENTWISE, Node, Phase
from ..ir import algebra as al
from .rewriting import Rewriting, factors_in, fits, is_mask

# An argument inside each function's domain.
_HARMLESS = {"arccosh": 2.0} | dict.fromkeys(
    ("exp", "sinh", "cosh", "log", "log_of_base", "xlogx", "arcsin", "arccos", "arctanh"), 0.5
)
_TRANSPARENT = ELEMENTWISE | {"broadcast", "sum"}


def _harmless_argument(node: Node) -> float | None:
    if node.op == "power" and not (node.attr.is_integer() and node.attr > 0):
        return 1.0
    return _HARMLESS.get(node.attr) if node.op == "map" else None


def _fitted(masks: Sequence[Node], node: Node) -> tuple[Node, ...]:
    """Masks for the entries of `node`. An entry that is repeated counts if any of its copies does."""
    fitted = []
    for mask in masks:
        if mask.stack is not None and node.stack is None:
            continue
        if fits(mask, node.shape):
            fitted.append(mask)
        elif not node.is_scalar and mask.phase == Phase.DATA:
            shape = (1 if node.rows == 1 else mask.rows, 1 if node.cols == 1 else mask.cols)
            fitted.append(al.reduce_to(al.apply("abs", mask), shape))
    return tuple(sorted(set(fitted)))


class Masks(Rewriting):
    def __init__(self) -> None:
        super().__init__()
        self._fallible: dict[Node, bool] = {}
        self._guarded: dict[tuple[Node, tuple[Node, ...]], Node] = {}

    def rule(self, node: Node) -> Node | None:
        if node.op == "mul" and any(map(is_mask, node.args)) and self._can_fail(node):
            return self._product(node, ())
        if node.op in ("peak", "stack_peak", "collect_peak"):
            # With the same guards as in the sum that this scales, the exponents are computed once.
            exponents, mask, *where = node.args
            guarded = self._under(self._masks_in(factors_in(mask)), exponents)
            return al.rebuild(node, [guarded, self(mask), *where])
        if node.op == "matmul" and len(node.args) == 2:
            left, right = node.args
            on_left, on_right = (
                self._masks_in(factors_in(al.transpose(weights))) if is_vector else []
                for weights, is_vector in ((right, right.cols == 1), (left, left.rows == 1))
            )
            args = self._under(on_left, left), self._under(on_right, right)
            return node if args == node.args else al.matmul(*args)
        return None

    def _can_fail(self, node: Node) -> bool:
        if node not in self._fallible:
            is_hidden = node.op in _TRANSPARENT and any(map(self._can_fail, node.args))
            self._fallible[node] = is_hidden or _harmless_argument(node) is not None
        return self._fallible[node]

    def _masks_in(self, factors: Sequence[Node]) -> list[Node]:
        return [self(factor) for factor in factors if is_mask(factor)]

    def _product(self, node: Node, outer: tuple[Node, ...]) -> Node:
        """Masks that can fail, as log(P) in P∘log(P)∘x, are under the others and over the rest."""
        sure = [f for f in node.args if is_mask(f) and (f.op == "indicator" or not self._can_fail(f))]
        first = [*outer, *map(self, sure)]
        unsure = {f: self._under(first, f) for f in node.args if is_mask(f) and f not in sure}
        every = [*first, *unsure.values()]
        return al.mul(*(self(f) if f in sure else unsure.get(f) or self._under(every, f) for f in node.args))

    def _under(self, masks: Sequence[Node], node: Node) -> Node:
        if not self._can_fail(node) or not (fitted := _fitted(masks, node)):
            return self(node)
        if (node, fitted) not in self._guarded:
            if node.op == "mul":
                result = self._product(node, fitted)
            else:
                args = [self._under(fitted, a) for a in node.args]
                # A guard would fill a sparse matrix.
                if (harmless := _harmless_argument(node)) is not None and not node.sparse:
                    args = [al.guard(args[0], al.mul(*fitted), harmless)]
                result = al.rebuild(node, args)
            self._guarded[node, fitted] = result
        return self._guarded[node, fitted]
