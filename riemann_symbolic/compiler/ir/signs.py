"""Whether an expression is provably never negative, as a sum of squares is."""

from __future__ import annotations

from . import algebra as al
from .nodes import MOVES, Node


def is_nonnegative(node: Node) -> bool:
    """In every entry. A complex value that passes is real."""
    op, args = node.op, node.args
    if (
        op in ("zero", "one", "size", "squared_log")
        or node.declared("positive")
        or node.declared("nonnegative")
    ):
        return True
    if op == "add":
        return all(isinstance(c, float) and c > 0 and is_nonnegative(term) for c, term in al.terms_of(node))
    if op in ("sum", "stack_sum", "broadcast", "real") or op in MOVES:
        return is_nonnegative(args[0])
    if op == "power":
        return (node.attr % 2 == 0 and not node.is_complex) or is_nonnegative(args[0])
    if op == "map":
        return node.attr in ("abs", "exp", "cosh") and not node.is_complex
    if op == "mul":
        rest = list(args)
        while rest:
            if (mirror := al.conj(factor := rest.pop())) in rest:
                rest.remove(mirror)
            elif not is_nonnegative(factor):
                return False
        return True
    chain = args[0] if op == "trace" else node
    if chain.op == "matmul" and node.is_scalar and len(chain.args) % 2 == 0:
        return all(al.adjoint(a) == b for a, b in zip(chain.args, reversed(chain.args), strict=True))
    return False
