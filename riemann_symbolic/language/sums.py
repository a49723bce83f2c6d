"""Entries, slices and `Sum`s: over the rows and columns of matrices, or over a stack."""

from __future__ import annotations

from typing import Any

import sympy as sp
from sympy.matrices.expressions.matexpr import MatrixElement

from ..compiler import algebra as al
from ..compiler.ir import Dim, Node, Phase
from ..errors import ExpressionError
from . import indices
from .context import Context, Range
from .functions import balanced_factors, brief, entrywise_rule
from .helpers import ScalarOperation
from .indices import Factor, Summand
from .symbols import StackItem


def closed(translate: Context, expression: Any) -> Node:
    """An element or a Sum that has no free index."""
    if isinstance(expression, sp.Sum) and _stack_limit(expression) is not None:
        return _stack_sum(translate, expression)
    summand = (_element if isinstance(expression, MatrixElement) else _sum)(translate, expression)
    if indices.indices_of([summand]):
        raise ExpressionError(f"{brief(expression)} depends on a Sum index inside a matrix expression")
    return indices.as_matrix(summand, [], {})


def function_matrix(translate: Context, matrix: Any) -> Node:
    order = list(sp.symbols("i j", cls=sp.Dummy))
    counts = dict(zip(order, translate.scope.shape(matrix), strict=True))
    inside = translate.within(ranges={i: Range(i, sp.S.Zero, count) for i, count in counts.items()})
    return indices.as_matrix(_summand(inside, matrix.lamda(*order)), order, counts)


def sliced(translate: Context, expression: Any) -> Node:
    windows = []
    for (first, stop, step), total in zip(expression.args[1:], expression.parent.shape, strict=True):
        if step != 1:
            raise ExpressionError(f"{brief(expression)} has a step; multiply by a sparse Parameter instead")
        windows.append(_window(translate, first, translate.scope.dim(stop - first), total))
    return al.matmul(windows[0], translate(expression.parent), al.transpose(windows[1]))


def _window(translate: Context, first: Any, count: Dim, total: Any) -> Node:
    """Picks `count` rows from row `first`, which counts from the start or from the end."""
    for offset, from_end in ((sp.expand(first), False), (sp.expand(first - total), True)):
        if offset.is_Integer:
            return al.window(
                count, translate.scope.dim(total), int(offset), from_end or offset < 0 and count == 1
            )
    raise ExpressionError(
        f"the index {first} is not supported: write it like 2, {total} - 2 or i + 2, for a Sum index i; "
        "for other patterns multiply by a sparse Parameter"
    )


# Stacks


def stack_item(translate: Context, item: StackItem) -> Node:
    (count, position), node, stack = item.count_and_index, translate.scope.matrix(item), translate.stack
    if stack is not None and stack.is_position(position) and stack.length == node.stack:
        return node
    if not position.free_symbols <= count.free_symbols:
        raise ExpressionError(
            f"{item} must stand inside a Sum that runs over all {count} matrices of the stack, and that is "
            "not inside another Sum over it or over a stack"
        )
    weights = al.unstack(al.transpose(_window(translate, position, 1, count)))
    return al.stack_sum(al.mul(weights, node), translate.scope.dim(count))


def _stack_limit(expression: Any) -> Any:
    used = {s for item in expression.function.atoms(StackItem) for s in item.count_and_index[1].free_symbols}
    return next((limit for limit in expression.limits if limit[0] in used), None)


def _stack_sum(translate: Context, expression: Any) -> Node:
    limit = _stack_limit(expression)
    index = limit[0]
    if translate.stack is not None:
        raise ExpressionError(
            f"the Sum over {index} is inside another Sum over a stack; they cannot be nested"
        )
    ranges = _ranges(translate, expression)
    others = [other for other in expression.limits if other != limit]
    body = sp.Sum(expression.function, *others) if others else expression.function
    return al.stack_sum(translate.within(stack=ranges[index])(body), ranges[index].length)


def _weight(element: Any, column: Node, stack: Range) -> Node:
    is_data = column.phase == Phase.DATA and column.stack is None
    if not (is_data and column.shape == (stack.length, 1) and stack.is_position(element.i)):
        raise ExpressionError(
            f"{brief(element)}: the index of a stack can also select only from a {stack.length} × 1 Parameter"
        )
    return al.unstack(column)


# Rows and columns


def _ranges(translate: Context, expression: Any) -> dict[Any, Range]:
    ranges: dict[Any, Range] = {}
    taken = {*translate.ranges, *([] if translate.stack is None else [translate.stack.index])}
    for index, first, last in expression.limits:
        if index in taken or index in ranges:
            raise ExpressionError(f"{index} is the index of two nested Sums; give each its own")
        if (first.free_symbols | last.free_symbols) & {*taken, *expression.variables}:
            raise ExpressionError(f"the limits of {index} depend on another index; use a sparse mask instead")
        ranges[index] = Range(index, first, translate.scope.dim(last - first + 1))
    return ranges


def _counts(translate: Context) -> dict[Any, Dim]:
    return {index: own.length for index, own in translate.ranges.items()}


def _sum(translate: Context, expression: Any) -> Summand:
    inside = translate.within(ranges=_ranges(translate, expression))
    products = _summand(inside, expression.function)
    return [indices.contract(product, expression.variables, _counts(inside)) for product in products]


def _summand(translate: Context, expression: Any) -> Summand:
    if not expression.free_symbols & translate.ranges.keys():
        if not (node := translate(expression)).is_scalar:
            raise ExpressionError(f"a Sum over an index must add up scalars, not {brief(expression)}")
        return [[Factor(node)]]
    if expression in translate.ranges:
        _, first, count = translate.ranges[expression]
        return [
            [Factor(al.add(al.counting(count), al.broadcast(translate(first), (count, 1))), (expression,))]
        ]
    if isinstance(expression, MatrixElement):
        return _element(translate, expression)
    if isinstance(expression, sp.KroneckerDelta):
        return _delta(translate, expression)
    if isinstance(expression, sp.Sum):
        return _sum(translate, expression)
    if expression.is_Matrix or isinstance(expression, ScalarOperation | sp.Trace | sp.Determinant):
        raise ExpressionError(
            f"{brief(expression)} has a Sum index inside a matrix expression; use entries, as in X[i, j]"
        )
    if expression.is_Add:
        return [product for term in expression.args for product in _summand(translate, term)]
    if expression.is_Mul:
        result: Summand = [[]]
        for part in (_summand(translate, factor) for factor in balanced_factors(expression)):
            if len(part) > 1 and len(indices.indices_of([part])) <= 2:
                part = indices.entrywise(lambda node: node, [part], _counts(translate))
            result = indices.times(result, part)
        return result
    operation, arguments = entrywise_rule(expression)
    return indices.entrywise(operation, [_summand(translate, a) for a in arguments], _counts(translate))


def _picker(translate: Context, position: Any, total: Any) -> tuple[Node, tuple[Any, ...]]:
    """The rows that an index expression selects, and the Sum index that runs over them."""
    for index, first, count in translate.ranges.values():
        if position.has(index):
            if (position - index).has(*translate.ranges):
                break
            return _window(translate, position - index + first, count, total), (index,)
    return _window(translate, position, 1, total), ()


def _element(translate: Context, element: Any) -> Summand:
    matrix, stack = translate(element.parent), translate.stack
    if stack is not None and (element.i.has(stack.index) or element.j.has(stack.index)):
        return [[Factor(_weight(element, matrix, stack))]]
    (rows, i), (cols, j) = (
        _picker(translate, *at) for at in zip(element.indices, element.parent.shape, strict=True)
    )
    picked = al.matmul(rows, matrix, al.transpose(cols))
    if i and i == j:
        return [[Factor(al.diagonal(picked), i)]]
    return [[Factor(picked if i else al.transpose(picked), i + j)]]


def _delta(translate: Context, delta: Any) -> Summand:
    """An entry of an identity matrix, of the size that SymPy notes or else that the index covers."""
    _, first, count = next(own for own in translate.ranges.values() if delta.has(own.index))
    total = delta.args[2][1] + 1 if len(delta.args) == 3 else translate.scope.size_expression(count) + first
    return _element(translate, MatrixElement(sp.Identity(total), *delta.args[:2]))
