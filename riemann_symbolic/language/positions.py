"""Positions: the items, rows and slices that an index expression picks."""

from __future__ import annotations

from functools import partial, reduce
from typing import Any

import sympy as sp
from sympy.matrices.expressions.matexpr import MatrixElement

from ..compiler.ir import Dim, Node, Phase
from ..compiler.ir import algebra as al
from ..compiler.ir.costs import UNROLLED_SIZE
from ..errors import ExpressionError
from .context import Context, Range
from .functions import brief, entrywise_rule
from .helpers import Strided, count_of
from .symbols import Index, StackItem


class Clipped(sp.Function):
    """Clipped(position, first, last) is a whole number in that range: the position itself, if it is one."""

    nargs = 3
    is_integer = True


_ROUNDING = (sp.floor, sp.ceiling, sp.frac, sp.Mod, sp.Min, sp.Max, Clipped)


def number(translate: Context, position: Any) -> Node:
    """The value of a position, which may be rounded or wrap around."""
    _require_known(translate, position)
    value = computed(translate, position)
    if value.phase != Phase.DATA or value.is_complex:
        raise ExpressionError(f"the index {brief(position)} must be real, and cannot depend on a variable")
    return value


def _require_known(translate: Context, position: Any) -> None:
    """A stray index would pass for a parameter. One can be meant, as h is in floor(w[e]/h)."""
    if isinstance(position, _ROUNDING) and (translate.varies(position) or position.has(MatrixElement)):
        return
    if isinstance(position, (sp.Add, sp.Mul, *_ROUNDING)):
        for part in position.args:
            _require_known(translate, part)
    elif position.is_Symbol and not (
        position.name in translate.scope.size_names or translate.varies(position)
    ):
        raise ExpressionError(
            f"the index {position} must stand inside a Sum, as in sp.Sum(..., ({position}, 0, count - 1))"
        )


def computed(translate: Context, position: Any) -> Node:
    """In double precision, in such a way that whole numbers stay exact."""

    def parts() -> list[Node]:
        return [computed(translate, part) for part in position.args]

    if position.is_number or position.is_Matrix:
        return translate(position)
    if isinstance(position, sp.Add | sp.Mul | sp.Pow):
        top, bottom = position.as_numer_denom()
        if bottom != 1:
            return al.arithmetic("divide", computed(translate, top), computed(translate, bottom))
        if position.is_Pow:
            return al.arithmetic("power", *parts())
        return (al.add if position.is_Add else al.mul)(*parts())
    if isinstance(position, sp.Mod):
        return al.arithmetic("mod", *parts())
    if isinstance(position, sp.frac):
        return al.arithmetic("mod", parts()[0], al.ONE)
    if isinstance(position, sp.floor):
        return al.apply("floor", *parts())
    if isinstance(position, sp.ceiling):
        return al.scale(-1, al.apply("floor", al.scale(-1, *parts())))
    if isinstance(position, sp.Min | sp.Max):
        return reduce(
            partial(al.arithmetic, "minimum" if isinstance(position, sp.Min) else "maximum"), parts()
        )
    if isinstance(position, Clipped):
        return clipped(*parts())
    if isinstance(position, sp.Function) and not isinstance(position, sp.KroneckerDelta):
        operation, arguments = entrywise_rule(position)
        return operation(*(computed(translate, argument) for argument in arguments))
    return translate(position)


def clipped(value: Node, first: Node, last: Node) -> Node:
    return al.arithmetic("minimum", al.arithmetic("maximum", al.apply("floor", value), first), last)


def places(translate: Context, position: Any, total: Dim) -> Node:
    """For each term here, or for a single one if the position is the same for all."""
    if position.is_Integer and position < 0:
        position += translate.scope.size_expression(total)
    value = number(translate, position)
    if value.stack is None:
        count = translate.count() if translate.varies(position) else 1
        value = al.add(value, al.coordinate(count, 1, 1))
    return al.places(value, total)


def item_at(translate: Context, stack: Node, position: Any, count: Dim) -> Node:
    level = translate.level
    if len(level) == 1 and level[0].is_position(position) and level[0].length == count:
        return stack
    taken = al.take(stack, places(translate, position, count))
    return taken if translate.varies(position) else al.stack_sum(taken, 1)


def stack_item(translate: Context, item: StackItem) -> Node:
    stack = translate.scope.matrix(item)
    return item_at(translate, stack, item.count_and_index[1], stack.stack or 1)


def index_value(translate: Context, index: Index) -> Node:
    stack = translate.scope.indices(index)
    return item_at(translate, stack, index.position, stack.stack or 1)


def row_at(translate: Context, matrix: Node, position: Any) -> Node:
    """A row that differs from term to term."""
    if matrix.sparse and matrix.op == "input":
        raise ExpressionError(
            f"the rows of the sparse {matrix.name!r} would be made dense; multiply first, as in "
            f"({matrix.name}*x)[{brief(position)}, 0]"
        )
    if matrix.stack is None:
        return item_at(translate, al.unstack(matrix), position, matrix.rows)
    numbers = al.transpose(al.counting(matrix.rows))
    return al.matmul(is_equal(numbers, places(translate, position, matrix.rows)), matrix)


def is_equal(a: Node, b: Node) -> Node:
    """1 where two whole numbers are equal, else 0."""
    shape = al.joint_shape([a, b])
    gap = al.sub(al.broadcast(a, shape), al.broadcast(b, shape))
    return al.sub(al.ones(shape), al.apply("abs", al.apply("sign", gap)))


def entry_at(translate: Context, matrix: Node, row: Any, col: Any) -> Node:
    """An entry whose row and column both differ from term to term."""
    if matrix.stack is not None:
        return row_at(translate, al.transpose(row_at(translate, matrix, row)), col)
    rows, cols = places(translate, row, matrix.rows), places(translate, col, matrix.cols)
    if matrix.phase == Phase.DATA:
        return al.entries_at(matrix, rows, cols)
    scope = translate.scope
    count = scope.dim(sp.Mul(*map(scope.size_expression, matrix.shape)))
    flat = al.places(al.add(al.mul(rows, al.size(matrix.cols)), cols), count)
    return al.take(al.unstack(matrix, count), flat)


def picker(translate: Context, position: Any, total: Any, own: Range | None = None) -> Node:
    """The matrix that picks the row at a position, or one for each value of an index."""
    scope, count = translate.scope, 1 if own is None else own.length
    first = position if own is None else position - own.index + own.first
    for offset, from_end in ((sp.expand(first), False), (sp.expand(first - total), True)):
        if offset.is_Integer:
            return al.window(count, scope.dim(total), int(offset), from_end or offset < 0 and count == 1)
    inside = translate.within(level=() if own is None else (own,))
    return al.selection(places(inside, position, scope.dim(total)))


def sliced(translate: Context, expression: Any) -> Node:
    strides = expression.args[1:]
    if not isinstance(expression, Strided):
        strides = [(first, step, count_of(first, stop, step)) for first, stop, step in strides]
    axes = list(zip(strides, expression.parent.shape, strict=True))
    matrix = translate(expression.parent)
    # What is the same for all terms is cut first.
    for axis in sorted((0, 1), key=lambda axis: translate.varies(strides[axis][0])):
        turned = al.transpose if axis else lambda node: node
        matrix = turned(_rows(translate, turned(matrix), *axes[axis]))
    return matrix


def _rows(translate: Context, matrix: Node, stride: Any, total: Any) -> Node:
    first, step, count = stride
    if not translate.varies(first):
        own = Range(sp.Dummy("row"), sp.S.Zero, translate.scope.dim(count))
        position = first + step * own.index
        return al.matmul(
            picker(translate, position if count != 1 else first, total, own if count != 1 else None), matrix
        )
    if not (count := sp.expand(count)).is_Integer or not 0 < count <= UNROLLED_SIZE:
        raise ExpressionError(
            f"a slice from {brief(first)} must have a fixed length of at most {UNROLLED_SIZE}, not {count}"
        )
    units = [al.transpose(al.window(1, int(count), k)) for k in range(count)]
    return al.add(
        *(al.matmul(unit, row_at(translate, matrix, first + step * k)) for k, unit in enumerate(units))
    )
