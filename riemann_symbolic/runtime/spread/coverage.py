"""What cannot be split over ranks is refused by name. `distributed.rules` does the same for operations."""

from __future__ import annotations

from collections.abc import Collection
from typing import NoReturn

from ...compiler.ir import Dim, describe, postorder
from ...compiler.ir.costs import Scales
from ...errors import DataError
from ...manifolds import Euclidean, Grassmann, Oblique, Sphere, Stiefel
from ..statement import Statement

_MANIFOLDS = (Euclidean, Grassmann, Oblique, Sphere, Stiefel)


def refuse(what: str) -> NoReturn:
    raise DataError(f"rs.Rows does not cover {what}")


def require_covered_statement(statement: Statement) -> None:
    for x, manifold in zip(statement.variables, statement.manifolds, strict=True):
        if type(manifold) not in _MANIFOLDS:
            names = ", ".join(kind.__name__ for kind in _MANIFOLDS)
            refuse(f"the manifold {type(manifold).__name__} of {x.name!r}; it covers {names}")
    if statement.equalities or statement.inequalities:
        refuse("equalities and inequalities")
    for node in statement.parameters:
        if node.declared("indices"):
            refuse(f"Indices, such as {node.name!r}")
        if node.declared("operator"):
            refuse(f"operators, such as {node.name!r}")
    for node in postorder([*statement.parameters, *statement.expressions]):
        if node.stack is not None:
            refuse(
                f"stacks, such as {node.name!r}" if node.op == "input" else "stacks, or a Sum over an index"
            )


def require_covered_sizes(statement: Statement, split: Collection[Dim]) -> None:
    short = Scales.infer(statement.variables, statement.expressions).short
    for node in (*statement.variables, *statement.parameters):
        own, declared = [dim for dim in node.shape if dim in split], f"{node.name!r}, {describe(node.shape)}"
        if any(isinstance(dim, int) for dim in own):
            refuse(f"a split size that is declared as a number, as for {declared}; declare it as a symbol")
        if node in statement.variables and node.cols in split:
            refuse(f"a variable whose columns are split, such as {declared}; declare its transpose")
        if len(own) == 2 and not node.sparse:
            refuse(f"dense data with two split sizes, such as {declared}; declare it with sparse=True")
    if wrong := short & {*split}:
        refuse(f"splitting the size {min(map(str, wrong))}, which counts the columns of a variable")
