"""Problem: a cost or a vector field, checked and translated once."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import chain
from typing import Any

import sympy as sp

from ..compiler.derive.differentiate import substitute
from ..compiler.ir import Node, allow_deep_recursion, describe
from ..compiler.ir import algebra as al
from ..errors import ExpressionError
from ..guesses import PROBLEM_OPTIONS, correcting
from ..manifolds import Embedded, Manifold, manifold_of
from ..runtime.model import CompiledProblem
from ..runtime.statement import Statement
from . import constraints, fields
from .limits import subexpressions
from .scope import Scope
from .symbols import Index, StackItem, Unknown
from .translate import Translator

# The SymPy expressions of the equalities, and of the inequalities.
Conditions = dict[str, list[Any]]


class Problem(CompiledProblem):
    """A cost to minimise, or a vector field to find a zero of.

    `cost` is a scalar or 1 × 1 expression. `field` has the shape of the variable, or is a dict from each
    variable, or from its item R[i], to its expression; it is projected onto the tangent space. `name` names
    the exported module.

    With a cost, `equalities` and `inequalities` list expressions h and g for h = 0 and g ≤ 0, entry by entry.
    Each is a scalar, a matrix, a matrix under a sparse mask, or an expression with one free index.
    """

    @correcting(PROBLEM_OPTIONS, "Write cost=, an expression in an rs.Variable, which holds the manifold")
    def __init__(
        self,
        *,
        cost: Any = None,
        field: Any = None,
        equalities: Any = (),
        inequalities: Any = (),
        name: str = "problem",
    ) -> None:
        if (cost is None) == (field is None):
            raise ExpressionError("give a Problem either cost= or field=")
        if not isinstance(name, str):
            raise TypeError(f"a problem's name must be a string, not {type(name).__name__}")
        allow_deep_recursion()
        conditions = {
            kind: constraints.expressions(given, kind)
            for kind, given in (("equalities", equalities), ("inequalities", inequalities))
        }
        if any(conditions.values()):
            if cost is None:
                raise ExpressionError(
                    "constraints need cost=, not field=; cost=0 asks for any feasible point"
                )
            cost = sp.Float(cost) if isinstance(cost, int | float) else cost
        super().__init__(_statement(cost, field, conditions, name))


def _expression(value: Any, what: str) -> Any:
    if isinstance(value, sp.MatrixBase):
        return value.as_immutable()
    if not isinstance(value, sp.Basic):
        raise TypeError(f"{what} must be a SymPy expression in an rs.Variable, not {type(value).__name__}")
    return value


def _statement(cost: Any, field: Any, conditions: Conditions, name: str) -> Statement:
    scope = Scope()
    try:
        return _translated(cost, field, conditions, name, scope)
    except ExpressionError as error:
        if not any(size.is_rounded for size in scope.derived_sizes.values()):
            raise
        try:
            return _translated(cost, field, conditions, name, Scope(divides_evenly=True))
        except ExpressionError:
            raise error from None


def _translated(cost: Any, field: Any, conditions: Conditions, name: str, scope: Scope) -> Statement:
    keys = list(field) if isinstance(field, Mapping) else []
    if cost is not None:
        roots = [_expression(cost, "the cost")]
    else:
        roots = [_expression(value, "the field") for value in (field.values() if keys else [field])]
    _find_sizes([*roots, *map(fields.symbol_of, keys), *chain(*conditions.values())], scope)
    translate = Translator(scope)
    targets: list[Node] = []
    if cost is not None:
        nodes = [translate(roots[0])]
    else:
        targets, nodes = fields.translated(translate, keys, roots)
    equalities, inequalities = (
        constraints.translated(translate, own, kind) for kind, own in conditions.items()
    )
    variables = sorted(scope.variables, key=lambda x: x.name)
    if not variables:
        raise ExpressionError("the expression has no unknown; declare one with rs.Variable(name, manifold)")
    manifolds = [_manifold(x, scope.variables[x], translate) for x in variables]
    if len(scope.variables) > len(variables):
        raise ExpressionError("a manifold's formulas may use parameters, but no variable")
    _require_symmetric_constraints(
        [manifold.item for manifold in manifolds], [nodes, equalities, inequalities], scope
    )

    if cost is not None and not nodes[0].is_scalar:
        raise ExpressionError(
            f"the cost must be a scalar, but is {describe(nodes[0].shape)}; "
            "use sp.Trace, rs.sum or rs.norm, or field="
        )
    given = None
    if cost is None:
        by_variable = dict(zip(targets or variables[:1], nodes, strict=True))
        given = [fields.checked(x, by_variable.get(x)) for x in variables]
    parameters = [scope.parameters[key] for key in sorted(scope.parameters)]
    return Statement(
        name,
        variables,
        manifolds,
        None if given else nodes[0],
        given,
        parameters,
        scope.derived_sizes,
        equalities,
        inequalities,
    )


def _find_sizes(roots: list[Any], scope: Scope) -> None:
    """Sizes are found first, so that a size used as a number is not taken for a parameter."""
    parts = subexpressions(roots)
    inside = [e for part in parts if isinstance(part, Unknown) for e in part.manifold_expressions.values()]
    for part in parts + subexpressions(inside):
        if isinstance(part, sp.MatrixSymbol | sp.Identity | sp.ZeroMatrix | sp.OneMatrix):
            scope.shape(part)
        if isinstance(part, StackItem):
            scope.dim(part.count_and_index[0])
        if isinstance(part, Index):
            scope.indices(part)


def _manifold(x: Node, symbol: Unknown, translate: Translator) -> Manifold:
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
    if "B" in expressions and expressions["B"].has_operator:
        raise ExpressionError(f"the B of the manifold of {x.name!r} must be sparse or dense, not an operator")
    return manifold_of(symbol.properties["manifold"], x, expressions)


def _require_symmetric_constraints(manifolds: list[Manifold], groups: list[list[Node]], scope: Scope) -> None:
    """A manifold's B is symmetric whether or not it was declared so; bind then checks it."""
    declared = {}
    for B in {manifold.B for manifold in manifolds if manifold.B is not None}:
        flags = {*B.attr[2], "hermitian" if B.is_complex else "symmetric"}
        declared[B] = scope.parameters[B.name] = al.symbol(
            B.name, B.shape, flags=flags, is_complex=B.is_complex
        )
    for nodes in groups:
        nodes[:] = substitute(nodes, declared)
    for manifold in manifolds:
        manifold.B = declared.get(manifold.B)
        if isinstance(manifold, Embedded):
            formulas = manifold.formulas
            formulas.update(zip(formulas, substitute(list(formulas.values()), declared), strict=True))
