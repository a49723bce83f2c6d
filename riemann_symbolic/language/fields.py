"""The parts of `field=`: an expression for a whole variable, or for its item or row number i."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy as sp
from sympy.matrices.expressions.matexpr import MatrixElement

from ..compiler.ir import Node, describe
from ..compiler.ir import algebra as al
from ..errors import ExpressionError
from .context import Context, Range
from .symbols import Stacked, StackItem, Unknown, Variable, VariableItem


def _parsed(key: Any) -> tuple[Any, Any]:
    """The variable or item that a key names, and its index if it has one."""
    symbol, index = key, None
    if isinstance(key, Stacked):
        symbol = key.first
    elif isinstance(key, VariableItem):
        index = key.count_and_index[1]
    elif isinstance(key, MatrixElement) and isinstance(key.parent, Variable) and key.parent.cols == 1:
        symbol, index = key.parent, key.i
    elif (
        isinstance(key, sp.MatrixSlice)
        and isinstance(key.parent, Variable)
        and key.shape == (1, key.parent.cols)
    ):
        symbol, index = key.parent, key.rowslice[0]
    if not isinstance(symbol, Unknown) or not (index is None or index.is_Symbol):
        raise TypeError(
            "the keys of field= must be rs.Variable symbols, or R[i], x[i] or U[i, :] for a plain symbol i"
        )
    return symbol, index


def symbol_of(key: Any) -> Any:
    return _parsed(key)[0]


def _free_index(translate: Context, expression: Any) -> Any:
    """The one symbol that numbers items and belongs to no Sum."""
    used = {s for item in expression.atoms(StackItem) for s in item.count_and_index[1].atoms(sp.Symbol)}
    free = [s for s in used & expression.free_symbols if s.name not in translate.scope.size_names]
    return free[0] if len(free) == 1 else None


def translated(
    translate: Context, keys: Sequence[Any], roots: Sequence[Any]
) -> tuple[list[Node], list[Node]]:
    """The variables that the keys name, and their fields."""
    if not keys and (items := roots[0].atoms(VariableItem)) and len({item.name for item in items}) == 1:
        keys = [Stacked(items.pop())] if not roots[0].atoms(Variable) else []
    targets = [translate.scope.matrix(symbol_of(key)) for key in keys]
    if len(set(targets)) < len(targets):
        raise ExpressionError("field= gives one variable two expressions")
    if not keys:
        return [], [translate(roots[0])]
    nodes = []
    for key, x, root in zip(keys, targets, roots, strict=True):
        index = _free_index(translate, root) if isinstance(key, Stacked) else _parsed(key)[1]
        level = () if index is None else (Range(index, sp.S.Zero, x.stack or x.rows),)
        node = translate.within(level=level)(root)
        if level and x.stack is None:
            if node.shape != (1, x.cols):
                raise ExpressionError(f"the field for {key} must be 1 × {x.cols}, not {describe(node.shape)}")
            node = al.restack(node, x.rows, x.shape)
        nodes.append(node)
    return targets, nodes


def checked(x: Node, node: Node | None) -> Node:
    if node is None:
        raise ExpressionError(
            f"there is no field for {x.name!r}; give field={{variable: expression}} for each variable"
        )
    if node.shape != x.shape:
        raise ExpressionError(
            f"the field for {x.name!r} must be {describe(x.shape)}, not {describe(node.shape)}"
        )
    if node.is_complex and not x.is_complex:
        raise ExpressionError(
            f"the field for the real {x.name!r} is complex; use complex=True on its manifold"
        )
    return node
