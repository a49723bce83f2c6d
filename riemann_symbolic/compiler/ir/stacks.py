"""The constructors that move items: between stacks by index, and between a stack and a matrix's rows."""

from __future__ import annotations

from ...errors import ExpressionError
from .nodes import SCALAR, Dim, Node, Phase, Shape
from .terms import ONE, joint_shape, mul, peel, scale, size, zero


def coordinate(count: Dim, stride: Dim = 1, length: Dim | None = None) -> Node:
    """Item t of this stack of `count` is (t // stride) mod length: one index of nested sums."""
    return Node("coordinate", (), SCALAR, (count, stride, length or count))


def places(numbers: Node, into: Dim) -> Node:
    """A stack of numbers as indices. Its evaluation checks that they are whole, from 0 to into − 1."""
    if numbers.phase != Phase.DATA or numbers.stack is None or numbers.is_complex or not numbers.is_scalar:
        raise ExpressionError("an index must be made of Sum indices, rs.Indices, sizes and whole numbers")
    return Node("places", [numbers], SCALAR, into)


ARITHMETIC = ("divide", "mod", "power", "minimum", "maximum")


def arithmetic(name: str, a: Node, b: Node) -> Node:
    """NumPy's function of two numbers of data. Unlike a·b⁻¹ or exp(b·log a), it is exact if it is whole."""
    if name not in ARITHMETIC or any(
        n.phase != Phase.DATA or n.is_complex or not n.is_scalar for n in (a, b)
    ):
        raise ExpressionError("an index must be made of real numbers, and cannot depend on a variable")
    return Node("arithmetic", [a, b], SCALAR, name)


def _require_places(node: Node, count: Dim | None, wanted: Dim | None) -> None:
    if node.op != "places" or count not in (None, wanted):
        raise ExpressionError(f"the indices do not fit a stack of {count}")


def selection(where: Node) -> Node:
    """The sparse matrix whose row t picks row where[t]."""
    _require_places(where, None, None)
    return Node("selection", [where], (where.stack or 1, where.attr))


def take(stack: Node, where: Node) -> Node:
    """Item t is item where[t] of the stack."""
    _require_places(where, stack.stack, where.attr)
    if stack.stack is None:
        return stack
    coefficient, core = peel(stack)
    if core.op in ("transpose", "conj"):
        # One gather then serves a matrix and its mirror image.
        return scale(coefficient, Node(core.op, [take(core.args[0], where)], core.shape))
    return scale(coefficient, Node("take", [core, where], core.shape))


def collect(terms: Node, where: Node) -> Node:
    """Item i is the sum of the terms t with where[t] = i: the adjoint of `take`."""
    _require_places(where, terms.stack, where.stack)
    if terms.op == "zero":
        return terms
    if terms.stack is None and where.stack != 1:
        return mul(terms, Node("collect", [ONE, where], SCALAR))
    coefficient, core = peel(terms)
    return scale(coefficient, Node("collect", [core, where], core.shape))


def collect_peak(exponents: Node, mask: Node, where: Node) -> Node:
    return Node("collect_peak", [exponents, mask, where], joint_shape([exponents, mask]), is_complex=False)


def unstack(matrix: Node, count: Dim | None = None) -> Node:
    """The rows of a matrix as a stack; with their `count`, its entries, row by row."""
    if matrix.stack is not None:
        raise ExpressionError("the rows of a stack's items cannot be made a stack")
    shape = (1, matrix.cols) if count is None else SCALAR
    if matrix.op == "zero":
        return zero(shape)
    coefficient, core = peel(matrix)
    return scale(coefficient, Node("unstack", [core], shape, count))


def restack(items: Node, count: Dim, shape: Shape) -> Node:
    """The matrix whose rows, or entries, are these items: the adjoint and the inverse of `unstack`."""
    if items.stack not in (None, count) or items.shape not in (SCALAR, (1, shape[1])):
        raise ExpressionError("the items of the stack are not the rows of the matrix")
    if items.op == "zero":
        return zero(shape)
    coefficient, core = peel(items)
    if core.op == "unstack" and core.args[0].shape == shape:
        return scale(coefficient, core.args[0])
    return scale(coefficient, Node("restack", [core], shape, count))


def entries_at(data: Node, rows: Node, cols: Node) -> Node:
    """Item t is data[rows[t], cols[t]]. A sparse matrix stays sparse."""
    if data.phase != Phase.DATA or data.stack is not None:
        raise ExpressionError("only a matrix of data is read at pairs of indices")
    _require_places(rows, data.rows, rows.attr)
    _require_places(cols, data.cols, cols.attr)
    return Node("entries_at", [data, rows, cols], SCALAR)


def stored(matrix: Node, axis: int) -> Node:
    """The row, or the column, of each stored entry of a sparse parameter."""
    if not matrix.declared("sparse") or axis not in (0, 1):
        raise ExpressionError("only a sparse parameter has stored entries")
    return Node("stored", [matrix], SCALAR, (axis, stored_count(matrix.name)), is_complex=False)


def stored_count(name: str) -> str:
    """The size that stands for their number."""
    return f"entries of {name}"


def stack_sum(node: Node, count: Dim) -> Node:
    if node.stack is None:
        return mul(size(count), node)
    if node.stack != count:
        raise ExpressionError(f"cannot add up {count} items of a stack of {node.stack}")
    coefficient, core = peel(node)
    if core.op == "collect":
        return scale(coefficient, stack_sum(core.args[0], core.args[1].stack or 1))
    return scale(coefficient, Node("stack_sum", [core], node.shape, count))
