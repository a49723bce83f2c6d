"""Samples of the rounding error of the field and the cost, as the kernels commit it.

Along a line that is a few dozen roundings long, a smooth function is straight, and what bends it is noise
(Moré and Wild, "Estimating computational noise", 2011). A sample keeps the error's structure, which a bound
on each entry would lose: that of a sum of squares lies almost wholly in its stiff directions.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...compiler.evaluation.evaluate import evaluate
from ...compiler.ir import Node, postorder
from ...native.spans import span_of
from ..state import State, Vector
from . import rounding
from .rounding import DRAWS, EPSILON

# Points along the line, as shares of each entry: above rounding, and small enough to act linearly
# also where x has an offset. A point that is only nearby shows whether a curvature is that of a symmetry.
_PLACES, _NEARBY = (0.0, 1.6e-15, 4.1e-15, 5.8e-15, 7.9e-15), 1e-12
# A value is noise unless it exceeds the largest of its samples by this factor.
SIGNIFICANT = 4.0


class Noise(NamedTuple):
    fields: list[Vector]
    cost: float

    def entries(self) -> Vector:
        return np.abs(self.fields).max(axis=0)


def try_nearby(state: State, place: float = _NEARBY) -> bool:
    """Moves the trial point to that place on the line."""
    state.trial.x[:] = state.point.x + place * rounding.sizes(state) * rounding.draw(state, 1)
    for manifold, block in zip(state.manifolds, state.trial.blocks, strict=True):
        if manifold.is_constrained:
            block[...] = manifold.normalize(block)
    return state.try_point()


def measure(state: State, is_thorough: bool) -> Noise:
    point, trial, fields, cost = state.point, state.trial, [], EPSILON * abs(state.point.cost)
    values: list[tuple[float, Any, Any]] = [(0.0, point.field, point.cost)]
    for place in _PLACES[1:]:
        if try_nearby(state, place):
            values.append((place, trial.field.copy(), trial.cost))
        if len(values) == 3:
            (left, *first), (middle, *second), (right, *third) = values
            weight = (middle - left) / (right - left)
            bends = [b - a - weight * (c - a) for a, b, c in zip(first, second, third, strict=True)]
            fields.append(bends[0])
            cost = max(cost, abs(bends[1]))
            del values[0]
    # Rounding x moves the field too.
    fields.append(rounding.response(state, 2, EPSILON / 2 * rounding.sizes(state)))
    if is_thorough:
        fields += _of_intermediate_values(state)
    return Noise([np.nan_to_num(field, posinf=0.0, neginf=0.0) for field in fields], SIGNIFICANT * cost)


def _evenly(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.uniform(-1, 1, shape)


def _of_intermediate_values(state: State) -> list[Vector]:
    """From rounding each at random, in NumPy. Near x = 0 no short line changes how exp(x) − 1 is rounded."""
    binding, rng, share = state.binding, np.random.default_rng(0), _PLACES[-1]
    program = binding.program
    field = program.lower(program.derivation.field)
    for node in postorder(field):
        if node.op == "places":
            # Indices are exact.
            binding.value(node)
    known = binding.known_values() | dict(zip(program.derivation.variables, state.point.blocks, strict=True))

    def disturb(node: Node, value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        rows, cols = (span_of(binding.sizes.get(str(dim))) for dim in node.shape)
        if cols.is_split:
            return value * (1 + share * cols.draw(rng, _evenly, value.shape[::-1]).T)
        return value * (1 + share * rows.draw(rng, _evenly, value.shape))

    plain = state.layout.join(evaluate(field, dict(known), binding.sizes))
    disturbed = (
        state.layout.join(evaluate(field, dict(known), binding.sizes, disturb)) for _ in range(DRAWS)
    )
    return [(value - plain) * (EPSILON / share) for value in disturbed]


def explains_residual(state: State, noise: Noise) -> bool:
    largest = max(math.sqrt(state.space.dot(field, field)) for field in noise.fields)
    return state.point.residual_norm <= SIGNIFICANT * largest
