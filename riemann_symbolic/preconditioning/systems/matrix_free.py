"""Whether what can be assembled is worth inverting, where the user's operators make up the rest.

A Hamiltonian's potential alone, without its kinetic part, is worse than no preconditioner.
"""

from __future__ import annotations

import numpy as np

from ...compiler.evaluation.evaluate import dense, evaluate
from ...linear.operators import Operator, Sum
from ..interface import Site


def outweighs_matrices(operator: Operator, dtype: type) -> bool:
    """Whether its matrix-free terms stretch noise more than the others do."""
    terms = operator.terms if isinstance(operator, Sum) else [(1.0, operator)]
    free, held = ([pair for pair in terms if pair[1].is_matrix_free == wanted] for wanted in (True, False))
    if not (free and held):
        return bool(free)
    noise: np.ndarray = np.random.default_rng(0).standard_normal((operator.shape[1], 1)).astype(dtype)
    return bool(np.linalg.norm(Sum(free) @ noise) > np.linalg.norm(Sum(held) @ noise))


def is_mostly_matrix_free(site: Site) -> bool:
    """The same for the derivative at the current point."""
    program, point = site.binding.program, site.point
    derivation = program.derivation
    terms = [term for _, term in derivation.structure.remainder if term.has_operator]
    if not terms:
        return False
    with site.space.borrow(3) as (noise, tangent, image):
        np.random.default_rng(0).standard_normal(out=noise)
        point.product(point.project(noise, tangent), image)
        values = site.binding.known_values() | dict(zip(derivation.variables, point.blocks, strict=True))
        values.update(zip(derivation.directions, site.layout.blocks(tangent), strict=True))
        free = evaluate(program.lower(terms), values, site.binding.sizes)
        return bool(2 * sum(np.linalg.norm(dense(part)) for part in free) > np.linalg.norm(image))
