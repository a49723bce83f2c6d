"""The same cost with each flat variable z written as unit·z̃."""

from __future__ import annotations

import dataclasses

from ..compiler import algebra as al
from ..compiler.differentiate import substitute
from ..compiler.ir import SCALAR, Node, Phase
from .statement import Statement


def unit_parameters(statement: Statement) -> dict[int, Node]:
    """By the place of their variable."""
    pairs = enumerate(zip(statement.variables, statement.manifolds, strict=True))
    return {
        k: al.symbol(f"unit of {x.name}", SCALAR, Phase.DATA)
        for k, (x, manifold) in pairs
        if not manifold.is_constrained
    }


def rescaled(statement: Statement) -> Statement:
    assert statement.cost is not None
    units, variables = unit_parameters(statement), statement.variables
    (cost,) = substitute([statement.cost], {variables[k]: al.mul(u, variables[k]) for k, u in units.items()})
    return dataclasses.replace(statement, cost=cost, parameters=[*statement.parameters, *units.values()])
