"""Problem: a cost or a vector field, checked and translated once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sympy as sp

from ..compiler import algebra as al
from ..compiler.differentiate import substitute
from ..compiler.ir import Node, allow_deep_recursion, describe
from ..errors import ExpressionError
from ..manifolds import KINDS, Manifold
from ..runtime.model import CompiledProblem
from ..runtime.statement import Statement
from .limits import subexpressions
from .scope import Scope
from .symbols import StackItem, Variable
from .translate import Translator


class Problem(CompiledProblem):
    """A cost to minimise, or a vector field to find a zero of.

    `cost` is a scalar or 1 × 1 expression. `field` has the shape of the variable, or is a dict from each
    variable to its expression; it is projected onto the tangent space. `name` names the exported module.
    """

    def __init__(self, *, cost: Any = None, field: Any = None, name: str = "problem") -> None:
        if (cost is None) == (field is None):
            raise ExpressionError("give a Problem either cost= or field=")
        if not isinstance(name, str):
            raise TypeError(f"a problem's name must be a string, not {type(name).__name__}")
        allow_deep_recursion()
        super().__init__(_statement(cost, field, name))


def _expression(value: Any, what: str) -> Any:
    if isinstance(value, sp.MatrixBase):
        return value.as_immutable()
    if not isinstance(value, sp.Basic):
        raise TypeError(f"{what} must be a SymPy expression in an rs.Variable, not {type(value).__name__}")
    return value


def _statement(cost: Any, field: Any, name: str) -> Statement:
    keys = list(field) if isinstance(field, Mapping) else []
    if not all(isinstance(key, Variable) for key in keys):
        raise TypeError("the keys of field= must be rs.Variable symbols")
    if cost is not None:
        roots = [_expression(cost, "the cost")]
    else:
        roots = [_expression(value, "the field") for value in (field.values() if keys else [field])]
    scope = _scope_of([*roots, *keys])
    translate = Translator(scope)
    for key in keys:
        translate(key)
    nodes = [translate(root) for root in roots]
    variables = sorted(scope.variables, key=lambda x: x.name)
    if not variables:
        raise ExpressionError("the expression has no unknown; declare one with rs.Variable(name, manifold)")
    manifolds = [_manifold(x, scope.variables[x], translate) for x in variables]
    if len(scope.variables) > len(variables):
        raise ExpressionError("a manifold's formulas may use parameters, but no variable")
    _require_symmetric_constraints(manifolds, nodes, scope)

    if cost is not None and not nodes[0].is_scalar:
        raise ExpressionError(
            f"the cost must be a scalar, but is {describe(nodes[0].shape)}; "
            "use sp.Trace, rs.sum or rs.norm, or field="
        )
    fields = None
    if cost is None:
        given = dict(zip(map(translate, keys) if keys else variables[:1], nodes, strict=True))
        fields = [_checked_field(x, given.get(x)) for x in variables]
    parameters = [scope.parameters[key] for key in sorted(scope.parameters)]
    return Statement(
        name, variables, manifolds, None if fields else nodes[0], fields, parameters, scope.derived_sizes
    )


def _scope_of(roots: list[Any]) -> Scope:
    """Sizes are found first, so that a size used as a number is not taken for a parameter."""
    scope, parts = Scope(), subexpressions(roots)
    inside = [e for part in parts if isinstance(part, Variable) for e in part.manifold_expressions.values()]
    for part in parts + subexpressions(inside):
        if isinstance(part, sp.MatrixSymbol | sp.Identity | sp.ZeroMatrix | sp.OneMatrix):
            scope.shape(part)
        if isinstance(part, StackItem):
            scope.dim(part.count_and_index[0])
    return scope


def _manifold(x: Node, symbol: Variable, translate: Translator) -> Manifold:
    expressions = {key: translate(value) for key, value in symbol.manifold_expressions.items()}
    for key, node in expressions.items():
        shape = (x.rows, x.rows) if key == "B" else x.shape
        if node.shape != shape or (node.is_complex and not x.is_complex):
            kind = "complex " if node.is_complex else ""
            raise ExpressionError(
                f"the {key} of the manifold of {x.name!r} must be {'' if x.is_complex else 'real and '}"
                f"{describe(shape)}, not {kind}{describe(node.shape)}"
            )
    if "B" in expressions and expressions["B"] not in translate.scope.parameters.values():
        raise ExpressionError(f"the B of the manifold of {x.name!r} must be a Parameter")
    return KINDS[symbol.properties["manifold"]].restored(x, expressions)


def _require_symmetric_constraints(manifolds: list[Manifold], nodes: list[Node], scope: Scope) -> None:
    """A manifold's B is symmetric whether or not it was declared so; bind then checks it."""
    declared = {}
    for B in {manifold.B for manifold in manifolds if manifold.B is not None}:
        flags = {*B.attr[2], "hermitian" if B.is_complex else "symmetric"}
        declared[B] = scope.parameters[B.name] = al.symbol(
            B.name, B.shape, flags=flags, is_complex=B.is_complex
        )
    nodes[:] = substitute(nodes, declared)
    for manifold in manifolds:
        manifold.B = declared.get(manifold.B)


def _checked_field(x: Node, node: Node | None) -> Node:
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
