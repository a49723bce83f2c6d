"""Entries and `Sum`s: over the rows and columns of matrices, or over terms."""

from __future__ import annotations

from typing import Any

import sympy as sp
from sympy.core.symbol import Str
from sympy.matrices.expressions.matexpr import MatrixElement

from ..compiler.ir import Dim, Node
from ..compiler.ir import algebra as al
from ..compiler.ir.costs import UNROLLED_SIZE
from ..errors import ExpressionError
from . import deltas, indices, positions
from .context import Context, Range
from .functions import balanced_factors, brief, entrywise_rule
from .helpers import MatrixSum, ScalarOperation
from .indices import Factor, Summand
from .symbols import Parameter, Stored
from .term_indices import numbers_terms, term_indices


def closed(translate: Context, expression: Any) -> Node:
    """An element or a Sum that has no free index."""
    if not isinstance(expression, MatrixElement):
        enclosing = {*translate.ranges, *(own.index for own in translate.level)}
        own = (
            expression.variables if isinstance(expression, MatrixSum) else term_indices(expression, enclosing)
        )
        if not own and (by_rows := _with_sparse_rows(translate, expression)) is not None:
            return by_rows
        if (own or translate.level) and (
            by_entries := _over_stored_entries(translate, expression)
        ) is not None:
            return translate(by_entries)
        if own:
            return _over_terms(translate, expression, own)
    summand = (_element if isinstance(expression, MatrixElement) else _sum)(translate, expression)
    if indices.indices_of([summand]):
        raise ExpressionError(f"{brief(expression)} depends on a Sum index inside a matrix expression")
    return indices.as_matrix(summand, [], {})


def function_matrix(translate: Context, matrix: Any) -> Node:
    order = list(sp.symbols("i j", cls=sp.Dummy))
    counts = dict(zip(order, translate.scope.shape(matrix), strict=True))
    ranges, entry = {i: Range(i, sp.S.Zero, count) for i, count in counts.items()}, matrix.lamda(*order)
    if not translate.level and any(numbers_terms(i, entry, set(order)) for i in order):
        inside = translate.within(level=tuple(ranges.values()))
        return al.restack(inside(entry), inside.count(), translate.scope.shape(matrix))
    return indices.as_matrix(_summand(translate.within(ranges=ranges), entry), order, counts)


# Terms


def _over_stored_entries(translate: Context, expression: Any) -> Any:
    """A Sum with a factor W[i, j] of a sparse W, as one over its stored entries. The others do not count."""
    ranges = _ranges(translate, expression)
    every = ranges | {own.index: own for own in translate.level if len(translate.level) == 1}
    for factor in sp.Mul.make_args(expression.function):
        matrix = factor.parent if isinstance(factor, MatrixElement) else None
        if not (isinstance(matrix, Parameter) and "sparse" in matrix.properties["flags"]):
            continue
        spans = [every[index][1:] if index in every else None for index in factor.indices]
        is_whole = spans == [(0, length) for length in translate.scope.shape(matrix)]
        if not is_whole or factor.i == factor.j:
            continue
        entry, count = sp.Dummy("entry"), sp.Symbol(al.stored_count(matrix.name))
        ends = {
            index: Stored(Str(f"{word} of {matrix.name}"), count, length, entry, matrix, sp.Integer(axis))
            for axis, (word, index, length) in enumerate(
                zip(("row", "column"), factor.indices, matrix.shape, strict=True)
            )
        }
        body = expression.function.xreplace(ends)
        for index in ends.keys() - ranges.keys():
            body = sp.KroneckerDelta(ends[index], index) * body
        others = [limit for limit in expression.limits if limit[0] not in ends]
        return expression.func(body, *others, sp.Tuple(entry, 0, count - 1))
    return None


def _over_terms(translate: Context, expression: Any, own: list[Any]) -> Node:
    ranges = _ranges(translate, expression)
    level = tuple(ranges[index] for index in own)
    others = [limit for limit in expression.limits if limit[0] not in own]
    body = sp.Sum(expression.function, *others) if others else expression.function
    if not translate.level:
        inside = translate.within(level=level)
        return al.stack_sum(inside(body), inside.count())
    parts = []
    if len(translate.level) == 1:
        # With δ(a[e], i), each term belongs to one item i. The others need not be visited.
        (outer,), inside = translate.level, translate.within(level=level)
        for position, term in (matches := deltas.by_position(body, outer.index, own)).items():
            if position is not None:
                parts.append(deltas.collected(inside, term, position, outer))
        body = matches.get(None)
    if body is not None:
        inside = translate.within(level=translate.level + level)
        parts.append(al.collect(inside(body), inside.places_in(translate.level)))
    return al.add(*parts)


def _with_sparse_rows(translate: Context, expression: Any) -> Node | None:
    """Σⱼ A[a[e], j]·x[j] for all terms e at once, so that the rows of a sparse A are never made dense."""
    is_sparse = any("sparse" in part.properties.get("flags", ()) for part in expression.atoms(Parameter))
    if len(translate.level) != 1 or not is_sparse:
        return None
    (own,) = translate.level
    if numbers_terms(own.index, expression, {own.index, *translate.ranges}):
        return None
    inside = translate.within(ranges={own.index: own}, level=())
    return al.unstack(indices.as_matrix(_summand(inside, expression), [own.index], _counts(inside)))


# Rows and columns


def _ranges(translate: Context, expression: Any) -> dict[Any, Range]:
    ranges: dict[Any, Range] = {}
    taken = {*translate.ranges, *(own.index for own in translate.level)}
    for index, first, last in expression.limits:
        if index in taken or index in ranges:
            raise ExpressionError(f"{index} is the index of two nested Sums; give each its own")
        if (first.free_symbols | last.free_symbols) & {*taken, *expression.variables}:
            raise ExpressionError(
                f"the limits of {index} depend on another index; use a sparse mask instead, or for the items "
                "of a stack list the pairs in rs.Indices"
            )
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
        start = al.broadcast(positions.computed(translate, first), (count, 1))
        return [[Factor(al.add(al.counting(count), start), (expression,))]]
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
    running = [own for own in translate.ranges.values() if own.index in position.free_symbols]
    if len(running) > 1:
        raise ExpressionError(f"the index {brief(position)} mixes the row and the column of a FunctionMatrix")
    return positions.picker(translate, position, total, *running), tuple(own.index for own in running)


def _element(translate: Context, element: Any) -> Summand:
    matrix, axes = translate(element.parent), list(zip(element.indices, element.parent.shape, strict=True))
    varying = [translate.varies(position) for position in element.indices]
    if all(varying):
        return [[Factor(positions.entry_at(translate, matrix, *element.indices))]]
    if any(varying):
        matrix = matrix if varying[0] else al.transpose(matrix)
        (row, _), other = axes if varying[0] else axes[::-1]
        cols, j = _picker(translate, *other)
        # Small rows are gathered whole, so that their entries share one gather.
        if j or (isinstance(matrix.cols, int) and matrix.cols <= UNROLLED_SIZE and not matrix.sparse):
            return [[Factor(al.matmul(cols, al.transpose(positions.row_at(translate, matrix, row))), j)]]
        return [[Factor(positions.row_at(translate, al.matmul(matrix, al.transpose(cols)), row))]]
    (rows, i), (cols, j) = (_picker(translate, *axis) for axis in axes)
    picked = al.matmul(rows, matrix, al.transpose(cols))
    if i and i == j:
        return [[Factor(al.diagonal(picked), i)]]
    return [[Factor(picked if i else al.transpose(picked), i + j)]]


def _delta(translate: Context, delta: Any) -> Summand:
    def side(position: Any) -> Summand:
        fixed, running = position.as_independent(*translate.ranges, as_Add=True)
        return [[Factor(positions.number(translate, fixed))], *_summand(translate, running)]

    def entrywise(operation: Any, *arguments: Any) -> Summand:
        return indices.entrywise(operation, list(map(side, arguments)), _counts(translate))

    equal = deltas.as_sparse_matrix(translate, delta)
    summand = entrywise(positions.is_equal, *delta.args[:2]) if equal is None else [[equal]]
    if (limited := deltas.limited(translate, delta)) is not None:
        summand = indices.times(summand, entrywise(deltas.is_between, *limited))
    return summand
