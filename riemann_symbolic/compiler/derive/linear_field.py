"""Whether a cost's gradient is left·X·right with both factors data: then it is an eigenproblem."""

from __future__ import annotations

from typing import NamedTuple

from ..analysis.structure import Expansion, Sandwich, merged
from ..ir import Node, Phase
from ..ir import algebra as al
from .derivation import Derivation
from .differentiate import substitute


class Linear(NamedTuple):
    """One variable's Euclidean gradient: left·(variable number `source`)·right."""

    source: int
    left: Node
    right: Node


def linear_gradients(derivation: Derivation) -> list[Linear] | None:
    """One for each variable, or None."""
    if derivation.cost is None or not all(g.has_ambient_metric for g in derivation.geometries):
        return None
    if derivation.moves_items:
        return None
    expand, directions, found = Expansion(derivation.scales), derivation.directions, []
    for own, _ in derivation.parts:
        terms = merged([_unfolded(term, directions) for term in expand(own)])
        if len(terms) != 1 or terms[0].core not in directions:
            return None
        left, core, right = terms[0]
        if left.phase != Phase.DATA or right.phase != Phase.DATA or left.stack is not None:
            return None
        found.append(Linear(directions.index(core), left, right))
    at_origin = substitute(derivation.ambient_field, {x: al.zero(x.shape) for x in derivation.variables})
    return found if all(node.op == "zero" for node in at_origin) else None


def _unfolded(term: Sandwich, directions: list[Node]) -> Sandwich:
    """For a vector v, u·(wᵀv) is (u·wᵀ)·v."""
    if term.core.is_scalar and term.core.op == "matmul" and term.right == al.ONE:
        for *row, last in (term.core.args, [al.transpose(factor) for factor in reversed(term.core.args)]):
            if last in directions:
                return Sandwich(al.matmul(term.left, *row), last, al.ONE)
    return term
