"""KroneckerDelta. Its arguments are numbers: none counts from the end, and any may lie outside a range."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import sympy as sp

from ..compiler.ir import Node
from ..compiler.ir import algebra as al
from . import positions
from .context import Context, Range
from .indices import Factor
from .symbols import Index


def of_terms(translate: Context, delta: Any) -> Node:
    equal = positions.is_equal(*(positions.number(translate, position) for position in delta.args[:2]))
    if (limits := limited(translate, delta)) is None:
        return equal
    return al.mul(equal, is_between(*(positions.number(translate, position) for position in limits)))


def limited(translate: Context, delta: Any) -> tuple[Any, Any, Any] | None:
    """An argument and the delta's own range, as an identity's entry has one, unless it cannot leave that."""
    if len(delta.args) < 3 or any(_stays_within(translate, p, *delta.args[2]) for p in delta.args[:2]):
        return None
    return delta.args[0], *delta.args[2]


def is_between(value: Node, first: Node, last: Node) -> Node:
    """1 from first to last, else 0."""
    shape = al.joint_shape([value, first, last])
    value, first, last = (al.broadcast(node, shape) for node in (value, first, last))
    signs = [al.apply("sign", al.sub(value, end)) for end in (first, last)]
    return al.sub(al.ones(shape), al.apply("abs", al.mul(al.scale(0.5, al.add(*signs)), *signs)))


def _last(translate: Context, own: Range) -> Any:
    return own.first + translate.scope.size_expression(own.length) - 1


def _stays_within(translate: Context, position: Any, first: Any, last: Any) -> bool:
    """Whether that follows from the declarations alone."""
    spans = [
        (own.index, own.first, _last(translate, own))
        for own in (*translate.level, *translate.ranges.values())
    ]
    spans += [(index, 0, index.into - 1) for index in position.atoms(Index)]
    for index, low, high in spans:
        offset = position - index
        margins = (offset, low + offset - first, last - high - offset)
        if all(sp.expand(margin).is_Integer for margin in margins) and min(map(sp.expand, margins[1:])) >= 0:
            return True
    return False


def as_sparse_matrix(translate: Context, delta: Any) -> Factor | None:
    """δ(f(i), j + c) for a row index i and a column index j, which has at most one entry in each row."""
    if translate.varies(delta):
        return None
    for left, right in (delta.args[:2], delta.args[1::-1]):
        running = [
            [own for own in translate.ranges.values() if own.index in p.free_symbols] for p in (left, right)
        ]
        if list(map(len, running)) != [1, 1] or running[0] == running[1]:
            continue
        (row,), (column,) = running
        position = sp.expand(left - right + column.index - column.first)
        if column.index in position.free_symbols:
            continue
        inside, last = translate.within(level=(row,)), _last(translate, column) - column.first
        total, order = translate.scope.size_expression(column.length), (row.index, column.index)
        if _stays_within(inside, position, 0, last):
            return Factor(positions.picker(translate, position, total, row), order)
        nearest = positions.Clipped(position, 0, last)
        is_inside = al.restack(inside(sp.KroneckerDelta(nearest, position)), row.length, (row.length, 1))
        return Factor(al.matmul(al.diag(is_inside), positions.picker(translate, nearest, total, row)), order)
    return None


def by_position(body: Any, index: Any, inner: Sequence[Any]) -> dict[Any, Any]:
    """The body as Σ δ(position, index)·term, and under None what is left. Positions use an `inner` index."""
    if isinstance(body, sp.KroneckerDelta) and index in body.args[:2]:
        other = body.args[body.args[0] == index]
        if index not in other.free_symbols and other.free_symbols & set(inner):
            if len(body.args) == 2:
                return {other: sp.S.One}
            return {other: sp.KroneckerDelta(other, positions.Clipped(other, *body.args[2]))}
    if not body.has(sp.KroneckerDelta) or not isinstance(body, sp.Add | sp.Mul):
        return {None: body}
    parts = [by_position(arg, index, inner) for arg in body.args]
    if isinstance(body, sp.Add):
        keys = dict.fromkeys(key for part in parts for key in part)
        return {key: reduce(operator.add, [part[key] for part in parts if key in part]) for key in keys}
    k = next((k for k, part in enumerate(parts) if set(part) != {None}), 0)
    return {key: body.func(*body.args[:k], term, *body.args[k + 1 :]) for key, term in parts[k].items()}


def collected(inside: Context, term: Any, position: Any, outer: Range) -> Node:
    """Σ δ(position, i)·term for each value of the outer index i. Each term is visited once."""
    mask, last = al.ONE, _last(inside, outer)
    if not _stays_within(inside, position, outer.first, last):
        nearest = positions.Clipped(position, outer.first, last)
        mask, position = inside(sp.KroneckerDelta(nearest, position)), nearest
    where = positions.places(inside, position - outer.first, outer.length)
    return al.collect(al.mul(mask, inside(term.xreplace({outer.index: position}))), where)
