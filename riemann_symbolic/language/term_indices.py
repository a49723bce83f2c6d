"""Which indices of a Sum number terms, rather than the rows and columns of matrices."""

from __future__ import annotations

from collections.abc import Set
from typing import Any

import sympy as sp
from sympy.matrices.expressions.matexpr import MatrixElement

from .helpers import MatrixSum, ScalarOperation
from .symbols import Index


def term_indices(total: Any, enclosing: Set[Any]) -> list[Any]:
    """`enclosing` are the indices of the Sums around this one."""
    known = {*enclosing, *total.variables}
    return [index for index in total.variables if numbers_terms(index, total.function, known)]


def numbers_terms(index: Any, expression: Any, known: Set[Any]) -> bool:
    """Whether no product of matrices can stand for a sum of the expression over this index."""
    if index not in expression.free_symbols:
        return False
    if expression.is_Matrix or isinstance(
        expression, ScalarOperation | sp.Trace | sp.Determinant | Index | MatrixSum
    ):
        return True
    if isinstance(expression, sp.Sum):
        inside = {*known, *expression.variables}
        return bool(term_indices(expression, known)) or numbers_terms(index, expression.function, inside)
    if isinstance(expression, MatrixElement | sp.KroneckerDelta):
        is_entry = isinstance(expression, MatrixElement)
        positions = expression.indices[:2]
        own = [position for position in positions if index in position.free_symbols]
        if (is_entry and index in expression.parent.free_symbols) or any(
            len(p.free_symbols & known) > 1 for p in own
        ):
            return True
        is_irregular = any(
            len((p - k).free_symbols & known) for p in positions for k in p.free_symbols & known
        )
        return is_irregular and (len(own) == 2 or not is_entry)
    return any(numbers_terms(index, part, known) for part in expression.args)
