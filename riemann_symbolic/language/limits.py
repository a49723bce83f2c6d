"""The largest expressions that are accepted. Larger ones would take minutes to derive and compile."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy as sp

from ..errors import ExpressionError
from .symbols import StackItem

MAX_NODES = 3000
MAX_DEPTH = 50
MAX_FACTORS = 16


def _parts(expression: Any) -> Sequence[Any]:
    if isinstance(expression, StackItem):
        return expression.count_and_index[1:]
    return () if isinstance(expression, sp.MatrixSymbol) else expression.args


def subexpressions(roots: Sequence[Any]) -> list[Any]:
    """Each distinct subexpression, found without recursion and only up to the limits."""
    too_deep = f"the expression is nested deeper than the limit of {MAX_DEPTH} levels"
    # Depth first, by identity: hashing a very deep expression would itself overflow the stack.
    level = list(roots)
    found: dict[int, Any] = {}
    for _ in range(MAX_DEPTH + 1):
        found.update((id(e), e) for e in level)
        level = list({id(a): a for e in level for a in _parts(e)}.values())
        if not level or len(found) > 50 * MAX_NODES:
            break
    else:
        raise ExpressionError(too_deep)
    distinct = list(dict.fromkeys(found.values()))
    if level or sum(bool(e.args) for e in distinct) > MAX_NODES:
        raise ExpressionError(
            f"the expression has more than the limit of {MAX_NODES} operations; put repeated terms into a "
            "matrix or a stack. (With integer sizes SymPy writes M[0, 0] out in full: use sp.Trace(M).)"
        )
    return distinct
