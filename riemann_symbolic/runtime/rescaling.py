"""The same problem with variables written as unit∘x̃. A mass matrix gives each row a unit of its own."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ..compiler.derive.differentiate import substitute
from ..compiler.ir import SCALAR, Node, Phase
from ..compiler.ir import algebra as al
from ..distributed.matrix import SpreadMatrix
from .statement import Statement

# By the place of their variable: a 1 × 1 array, or a column.
Units = Mapping[int, np.ndarray]


def _unit(x: Node, mass: Node | None) -> Node:
    return al.symbol(f"unit of {x.name}", SCALAR if mass is None else (x.rows, 1), Phase.DATA)


def _mass(x: Node, mass: Node) -> Node:
    return al.symbol(f"mass of {x.name}", mass.shape, Phase.DATA, mass.attr[2], is_complex=mass.is_complex)


def rescaled(statement: Statement, places: frozenset[int]) -> Statement:
    field = list(statement.field or ())
    manifolds, parameters, products = list(statement.manifolds), list(statement.parameters), {}
    for k in sorted(places):
        x, mass = statement.variables[k], manifolds[k].B
        parameters.append(unit := _unit(x, mass))
        products[x] = al.mul(unit, x) if mass is None else al.matmul(al.diag(unit), x)
        if mass is not None:
            manifolds[k] = copy.copy(manifolds[k])
            manifolds[k].B = _mass(x, mass)
            parameters.append(manifolds[k].B)
            if field:
                # It vanishes where it is normal, so it changes as the normals B·x do.
                field[k] = al.matmul(al.diag(unit), field[k])
    statement = dataclasses.replace(statement, manifolds=manifolds, parameters=parameters)
    if statement.cost is None:
        return dataclasses.replace(statement, field=substitute(field, products))
    return dataclasses.replace(statement, cost=substitute([statement.cost], products)[0])


def rescaled_values(statement: Statement, values: Mapping[Node, Any], units: Units) -> dict[Node, Any]:
    """The data of the rescaled statement."""
    new = dict(values)
    for k, unit in units.items():
        x, mass = statement.variables[k], statement.manifolds[k].B
        new[_unit(x, mass)] = unit
        if mass is not None:
            scaling = sparse.diags_array(unit[:, 0], format="csr")
            if isinstance(values[mass], SpreadMatrix):
                scaling = SpreadMatrix.of_diagonal(unit[:, 0], values[mass].rows)
            new[_mass(x, mass)] = scaling @ values[mass] @ scaling
    return new
