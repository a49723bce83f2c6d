"""The augmented Lagrangian of a statement, as a cost without constraints:

    sense·f + ½ Σ w∘|h + s|² + ½ Σ w∘max(0, g + s)².

The weights w and the shifts s = multipliers/w are data of each constraint's own shape, or pattern. So one set
of kernels serves every subproblem, and also maximising (sense −1) and the search for feasibility (sense 0).
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from ..compiler.ir import SCALAR, Node
from ..compiler.ir import algebra as al
from ..compiler.ir.costs import Scales
from .statement import Statement

SENSE = al.symbol("sense of the cost", SCALAR)
# A shift beside which a constraint's value is lost. It is a power of two, so dividing by it is exact.
_HUGE_SHIFT = 2.0**200


def without_penalty(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights and shifts that give the derivatives of the plain Lagrangian, though not its value."""
    return np.abs(multipliers) / _HUGE_SHIFT, _HUGE_SHIFT * np.sign(multipliers)


class Penalty(NamedTuple):
    constraint: Node
    is_inequality: bool
    weights: Node
    shifts: Node

    def term(self) -> Node:
        shifted = al.add(self.constraint, self.shifts)
        if self.is_inequality:
            step = al.scale(0.5, al.add(al.ones(shifted.shape), al.apply("sign", shifted)))
            squares = al.mul(step, al.power(shifted, 2))
        elif shifted.is_complex:
            squares = al.real(al.mul(al.conj(shifted), shifted))
        else:
            squares = al.power(shifted, 2)
        total = al.scale(0.5, al.total(al.mul(self.weights, squares)))
        return total if total.stack is None else al.stack_sum(total, total.stack)


def _like(node: Node, name: str, flags: list[str], is_complex: bool) -> Node:
    """With the constraint's symmetry, which halves the work of its derivatives."""
    if node.rows == node.cols != 1 and al.adjoint(node) == node:
        flags = [*flags, "hermitian" if is_complex else "symmetric"]
    return al.symbol(name, node.shape, flags=flags, stack=node.stack, is_complex=is_complex)


def penalties(statement: Statement) -> list[Penalty]:
    scales, found = Scales.infer(statement.variables, statement.expressions), []
    for letter, nodes in (("h", statement.equalities), ("g", map(al.real, statement.inequalities))):
        for k, node in enumerate(nodes):
            flags = ["sparse"] * scales.is_sparse(node)
            weights = _like(node, f"weights of {letter}{k}", flags, False)
            shifts = _like(node, f"shifts of {letter}{k}", flags, node.is_complex)
            found.append(Penalty(node, letter == "g", weights, shifts))
    return found


def augmented(statement: Statement) -> Statement:
    assert statement.cost is not None
    own = penalties(statement)
    return dataclasses.replace(
        statement,
        cost=al.add(al.mul(SENSE, al.real(statement.cost)), *(penalty.term() for penalty in own)),
        parameters=[*statement.parameters, SENSE, *(node for p in own for node in (p.weights, p.shifts))],
        equalities=(),
        inequalities=(),
    )
