"""The constructors that need no others: leaves, linear combinations, entrywise products and powers."""

from __future__ import annotations

import cmath
from collections.abc import Iterable, Sequence

from ...errors import ExpressionError
from .nodes import SCALAR, Dim, Node, Phase, Shape, describe

Number = float | complex
Term = tuple[Number, Node]


def _number(value: Number) -> Number:
    value = complex(value)
    if not cmath.isfinite(value):
        raise ExpressionError(
            "the constants of the expression multiply out beyond double precision; rescale it"
        )
    return value + 0.0 if value.imag else value.real + 0.0


# Leaves


def symbol(
    name: str,
    shape: Shape,
    phase: Phase = Phase.DATA,
    flags: Iterable[str] = (),
    stack: Dim | None = None,
    is_complex: bool = False,
) -> Node:
    return Node("input", (), shape, (name, int(phase), tuple(sorted(flags)), stack), is_complex)


def indices(name: str, count: Dim, into: Dim) -> Node:
    """A stack of whole numbers from 0 to into − 1, given as data."""
    return Node("input", (), SCALAR, (name, int(Phase.DATA), ("indices",), count, into))


ONE = Node("one", (), SCALAR)


def zero(shape: Shape) -> Node:
    return Node("zero", (), shape)


def constant(value: Number) -> Node:
    return scale(value, ONE)


def ones(shape: Shape) -> Node:
    return broadcast(ONE, shape)


def identity(dim: Dim) -> Node:
    return ONE if dim == 1 else Node("identity", (), (dim, dim))


def size(dim: Dim) -> Node:
    return constant(dim) if isinstance(dim, int) else Node("size", (), SCALAR, dim)


def counting(dim: Dim) -> Node:
    """The column 0, 1, 2, …"""
    return Node("counting", (), (dim, 1))


def literal(rows: Sequence[Sequence[float]]) -> Node:
    entries = tuple(tuple(float(v) for v in row) for row in rows)
    shape = (len(entries), len(entries[0]))
    return constant(entries[0][0]) if shape == SCALAR else Node("literal", (), shape, entries)


def window(count: Dim, total: Dim, start: int, from_end: bool = False) -> Node:
    """The matrix that picks `count` consecutive rows from row `start` (plus `total`, if `from_end`)."""
    if count == total and start == 0 and not from_end:
        return identity(total)
    return Node("window", (), (count, total), (start, from_end))


# Sums and elementwise operations


def terms_of(node: Node) -> list[Term]:
    if node.op == "add":
        return list(zip(node.attr, node.args, strict=True))
    return [] if node.op == "zero" else [(1.0, node)]


def raw_sum(terms: Iterable[Term], shape: Shape) -> Node:
    """A sorted sum that leaves nested sums as they are."""
    kept = sorted(((_number(c), t) for c, t in terms if c != 0), key=lambda term: term[1])
    if not kept:
        return zero(shape)
    if len(kept) == 1 and kept[0][0] == 1:
        return kept[0][1]
    is_complex = any(isinstance(c, complex) or t.is_complex for c, t in kept)
    return Node("add", [t for _, t in kept], shape, tuple(c for c, _ in kept), is_complex)


def combine(terms: Iterable[Term], shape: Shape) -> Node:
    """The linear combination Σ c·t."""
    merged: dict[Node, Number] = {}
    for outer, node in terms:
        if node.shape != shape:
            raise ExpressionError(f"cannot add a {describe(node.shape)} term to a {describe(shape)} one")
        for inner_coefficient, term in terms_of(node):
            merged[term] = merged.get(term, 0.0) + outer * inner_coefficient
    return raw_sum(((c, t) for t, c in merged.items()), shape)


def add(*nodes: Node) -> Node:
    return combine(((1.0, node) for node in nodes), nodes[0].shape)


def sub(a: Node, b: Node) -> Node:
    return combine([(1.0, a), (-1.0, b)], a.shape)


def scale(coefficient: Number, node: Node) -> Node:
    return combine([(coefficient, node)], node.shape)


def peel(node: Node) -> Term:
    """Split off a numeric factor."""
    return (node.attr[0], node.args[0]) if node.op == "add" and len(node.args) == 1 else (1.0, node)


def joint_shape(nodes: Sequence[Node]) -> Shape:
    rows, cols = ({node.shape[axis] for node in nodes} - {1} for axis in (0, 1))
    if len(rows) > 1 or len(cols) > 1:
        shapes = " and ".join(sorted({describe(node.shape) for node in nodes}))
        raise ExpressionError(f"cannot multiply {shapes} entry by entry")
    return (rows.pop() if rows else 1, cols.pop() if cols else 1)


def raw_product(factors: Sequence[Node]) -> Node:
    if len(factors) < 2:
        return factors[0] if factors else ONE
    return Node("mul", sorted(factors), joint_shape(factors))


def mul(*nodes: Node) -> Node:
    """The entrywise product; scalars, columns and rows are broadcast."""
    shape = joint_shape(nodes)
    coefficient: Number = 1.0
    factors, pending = [], list(nodes)
    while pending:
        number, node = peel(pending.pop())
        coefficient *= number
        if node.op == "zero":
            return zero(shape)
        if node.op in ("mul", "broadcast"):
            pending.extend(node.args)
        elif node.op != "one":
            factors.append(node)
    return scale(coefficient, broadcast(raw_product(factors), shape))


def broadcast(node: Node, shape: Shape) -> Node:
    if node.shape == shape:
        return node
    if node.op == "zero":
        return zero(shape)
    coefficient, node = peel(node)
    return scale(coefficient, Node("broadcast", node.args if node.op == "broadcast" else [node], shape))


def power(node: Node, exponent: float) -> Node:
    """The entrywise power."""
    exponent = float(exponent)
    if exponent == 0 or node.op == "one":
        return ones(node.shape)
    if exponent == 1 or (node.op == "zero" and exponent > 0):
        return node
    if node.op == "power" and (exponent.is_integer() or not (node.attr.is_integer() or node.is_complex)):
        return power(node.args[0], node.attr * exponent)
    if node.op == "map" and node.attr == "abs" and exponent % 2 == 0:
        return power(node.args[0], exponent)
    return Node("power", [node], node.shape, exponent)


def split_scalars(node: Node) -> tuple[Node, Node]:
    """(s, m) with node = s·m for a scalar s."""
    coefficient, node = peel(node)
    if node.is_scalar:
        return scale(coefficient, node), ONE
    scalars = [a for a in node.args if a.is_scalar] if node.op == "mul" else []
    if scalars:
        node = raw_product([a for a in node.args if not a.is_scalar])
    return scale(coefficient, raw_product(scalars)), node
