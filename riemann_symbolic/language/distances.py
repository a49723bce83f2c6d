"""rs.squared_distance: the one helper whose meaning comes from a variable's manifold."""

from __future__ import annotations

from typing import Any

from sympy.core.symbol import Str

from ..compiler.ir import Node, describe
from ..errors import ExpressionError
from ..manifolds import KINDS
from .context import Context
from .functions import brief
from .helpers import ScalarOperation, as_matrix
from .symbols import Unknown


class SquaredDistance(ScalarOperation):
    pass


def squared_distance(x: Any, y: Any) -> Any:
    """The squared geodesic distance on the manifold of x, a variable or an item of a stack.

    y must be a point of the same manifold. The result is smooth at x = y.
    """
    x, y = as_matrix("squared_distance", x), as_matrix("squared_distance", y)
    return SquaredDistance(Str("squared_distance"), *_variable_first(x, y))


def _variable_first(x: Any, y: Any) -> tuple[Any, Any]:
    x, y = (x, y) if isinstance(x, Unknown) or not isinstance(y, Unknown) else (y, x)
    if not isinstance(x, Unknown):
        raise ExpressionError(
            "rs.squared_distance takes its manifold from a variable, or from an item of an rs.Stack such as "
            f"x[i], and {brief(x)} is neither"
        )
    if isinstance(y, Unknown) and y.properties != x.properties:
        raise ExpressionError(f"rs.squared_distance needs points of one manifold, and {x} and {y} are not")
    return x, y


def translated(translate: Context, distance: SquaredDistance) -> Node:
    variable, other = _variable_first(*distance.args[1:])
    x, y = translate(variable), translate(other)
    if x.shape != y.shape or (y.is_complex and not x.is_complex):
        raise ExpressionError(
            f"in {brief(distance)}, {brief(other)} must be {'' if x.is_complex else 'real and '}"
            f"{describe(x.shape)}, not {'complex ' if y.is_complex else ''}{describe(y.shape)}"
        )
    own = {key: translate(value) for key, value in variable.manifold_expressions.items()}
    return KINDS[variable.properties["manifold"]].restored(x, own).squared_distance(x, y)
