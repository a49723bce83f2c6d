"""Matrices that hold an operator parameter which has not been applied yet. They are never formed."""

from __future__ import annotations

from collections.abc import Iterable

from ...errors import ExpressionError
from .nodes import ELEMENTWISE, Node, inputs_of

_ARRANGING = ELEMENTWISE | {"transpose"}


def is_matrix_free(node: Node) -> bool:
    """A product with a dense factor is not: the operator is applied to that factor."""
    if 1 in node.shape or not node.has_operator:
        return False
    if node.op == "matmul":
        return all(factor.sparse or is_matrix_free(factor) for factor in node.args)
    return node.op == "input" or (node.op in _ARRANGING and any(map(is_matrix_free, node.args)))


def application(matrix: Node, operand: Node) -> Node | None:
    """apply(A, X), if `matrix` is an operator, transposed or conjugated as the attribute says."""
    shape, turns = (matrix.rows, operand.cols), set[str]()
    while matrix.op in ("transpose", "conj"):
        turns ^= {matrix.op}
        matrix = matrix.args[0]
    if matrix.op != "input":
        return None
    return Node("apply", [matrix, operand], shape, ("transpose" in turns, "conj" in turns))


def operators_in(roots: Iterable[Node]) -> list[Node]:
    return [node for node in inputs_of(roots) if node.declared("operator")]


def needs_entries(node: Node) -> ExpressionError:
    name = operators_in([node])[0].name
    return ExpressionError(
        f"the expression or its derivative needs the entries of {name!r}, but an operator can only be "
        "multiplied by vectors and matrices: it has no trace, norm, diagonal, inverse or entrywise function. "
        "Pass an inverse as an operator of its own, or drop operator=True"
    )
