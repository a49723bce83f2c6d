"""The entries of `equalities=` and `inequalities=`: whole matrices, or an expression with one free index."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import sympy as sp
from sympy.core.relational import Relational
from sympy.matrices.expressions.matexpr import MatrixElement

from ..compiler.ir import Node, Phase
from ..compiler.ir import algebra as al
from ..errors import ExpressionError
from .context import Context, Range
from .functions import brief
from .helpers import Strided
from .limits import subexpressions
from .symbols import Index, StackItem


def expressions(given: Any, kind: str) -> list[Any]:
    """Each as h of h = 0, or g of g ≤ 0. `kind` is the name of the argument."""
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    return [_expression(value, kind, f"{kind}[{k}]") for k, value in enumerate(listed)]


def _expression(value: Any, kind: str, label: str) -> Any:
    if isinstance(value, sp.MatrixBase):
        return value.as_immutable()
    if isinstance(value, sp.Equality) and kind == "equalities":
        return value.lhs - value.rhs
    if isinstance(value, sp.LessThan | sp.GreaterThan) and kind == "inequalities":
        return value.lts - value.gts
    if isinstance(value, sp.Expr):
        return value
    found = brief(value) if isinstance(value, Relational) else type(value).__name__
    form = "a - b for a = b" if kind == "equalities" else "a - b for a ≤ b"
    raise TypeError(f"{label} must be a SymPy expression in an rs.Variable, not {found}; write {form}")


def translated(translate: Context, roots: list[Any], kind: str) -> list[Node]:
    nodes = []
    for k, root in enumerate(roots):
        label = f"{kind}[{k}]"
        level = _level(translate, root, label)
        node = (translate.within(level=level) if level else translate)(root)
        if node.phase == Phase.DATA:
            raise ExpressionError(f"{label} does not depend on any variable")
        nodes.append(al.real(node) if al.conj(node) == node else node)
    return nodes


def _positions(root: Any) -> Iterator[tuple[Any, Any]]:
    """Each position in the expression, with the number of values that it may take."""
    for part in subexpressions([root]):
        if isinstance(part, Index):
            yield part.position, part.length
        elif isinstance(part, StackItem):
            yield part.count_and_index[::-1]
        elif isinstance(part, MatrixElement):
            yield from zip(part.indices, part.parent.shape, strict=True)
        elif isinstance(part, sp.MatrixSlice | Strided):
            for own, count, total in zip(part.args[1:], part.shape, part.parent.shape, strict=True):
                yield own[0], total - count + 1


def _level(translate: Context, root: Any, label: str) -> tuple[Range, ...]:
    """The free index runs as far as it can: x[i + 1] − x[i] has one entry less than x."""
    positions = list(_positions(root))
    used = {s for position, _ in positions for s in position.atoms(sp.Symbol)} & root.free_symbols
    free = sorted((s for s in used if s.name not in translate.scope.size_names), key=str)
    if not free:
        return ()
    remedy = "give the ranges with sp.FunctionMatrix(rows, columns, sp.Lambda((i, j), ...))"
    if len(free) > 1:
        raise ExpressionError(f"{label} has the free indices {', '.join(map(str, free))}; {remedy}")
    (index,), offsets = free, defaultdict(list)
    for position, total in positions:
        if (offset := sp.expand(position - index)).is_Integer:
            offsets[sp.expand(total)].append(offset)
    ranges = {(max(-min(own), sp.S.Zero), sp.expand(total - max(own))) for total, own in offsets.items()}
    stops = {stop for _, stop in ranges}
    if len(stops) != 1:
        raise ExpressionError(f"in {label}, the arrays do not agree on one range for {index}; {remedy}")
    first = max(first for first, _ in ranges)
    return (Range(index, first, translate.scope.dim(stops.pop() - first)),)
