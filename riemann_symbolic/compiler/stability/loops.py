"""The distance from an item to itself, as on a self-loop, is zero at every point, and so are its slopes."""

from __future__ import annotations

from itertools import combinations

from ..ir import Node, Phase, postorder
from ..ir import algebra as al
from .rewriting import Rewriting


def _within_term(node: Node) -> tuple[Node, ...]:
    is_own = node.stack is not None and node.op not in ("take", "collect", "collect_peak", "unstack")
    return node.args if is_own else ()


def _vanishes_on_loops(parts: list[Node], one: Node, other: Node) -> bool:
    """Whether the last of the parts is zero once both lists of places are the same."""
    new: dict[Node, Node] = {}
    for part in parts:
        if part.op == "take" and part.args[1] == other:
            new[part] = al.take(part.args[0], one)
        else:
            new[part] = al.rebuild(part, [new[a] for a in part.args]) if _within_term(part) else part
    return new[parts[-1]].op == "zero"


class SelfLoops(Rewriting):
    """A root of such a term gets a mask, since its own slope at zero is infinite."""

    def rule(self, node: Node) -> Node | None:
        if node.op != "power" or not 0 < node.attr < 1 or node.stack is None or node.phase == Phase.DATA:
            return None
        parts = postorder(node.args, _within_term)
        ends = dict.fromkeys(part.args[1] for part in parts if part.op == "take")
        for one, other in combinations(ends, 2):
            if one.attr == other.attr and _vanishes_on_loops(parts, one, other):
                is_edge = al.apply("abs", al.apply("sign", al.sub(one, other)))
                return al.mul(is_edge, self.inside(node))
        return None
