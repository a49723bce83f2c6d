"""Measures how much of the field at the current point is rounding error.

Every measure is a response to relative changes, so each entry comes out in its own units.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ...compiler.evaluation.evaluate import dense, evaluate
from ...compiler.ir import Node, postorder
from ...manifolds.frames import Frames
from ...native.spans import Span, span_of
from ..state import State, Vector

EPSILON = float(np.finfo(float).eps)
# The rounding error of a sum of some dozen terms.
FLOOR = 24 * EPSILON
# With this many random draws, no entry is small by chance.
DRAWS = 3
# Intermediate values are disturbed by this share: far above rounding, and small enough to act linearly.
_DISTURBANCE = 1e-13


@lru_cache(maxsize=DRAWS)
def _draw(span: Span, size: int, number: int) -> np.ndarray:
    """First signs; then weights up to 127, with which the terms of a stencil rarely cancel."""
    low, stop = (-127, 128) if number else (0, 2)
    draw = span.draw(
        np.random.default_rng(number), lambda rng, shape: rng.integers(low, stop, shape, np.int8), (size,)
    )
    return draw if number else draw * np.int8(2) - np.int8(1)


def _sizes(state: State, out: Vector) -> Vector:
    """Of each entry of x, in its own units."""
    np.abs(state.point.x, out=out)
    if state.binding.program.has_coordinates:
        for manifold, x, part in zip(state.manifolds, state.point.blocks, state.parts, strict=True):
            if (scales := manifold.entry_scales(x)) is not None:
                out[part] = scales.repeat(1 + manifold.is_complex)
    return out


def _respond(state: State, number: int, sizes: Vector) -> Vector:
    """Replaces them by ∇X·(sizes∘draw)."""
    sizes *= _draw(state.layout.span, len(sizes), number)
    if number:
        sizes /= 127
    with state.space.borrow(1) as (change,):
        state.point.product(state.point.apply("to_coordinates", sizes, change), sizes)
    return sizes


def typical(entries: Vector, span: Span) -> float:
    return math.sqrt(span.sum(entries @ entries) / span.sum(len(entries)))


def sensitivity(state: State, only: int | None = None) -> float:
    """The change in X when each entry of x changes by its own size, with a random sign.

    With `only`, the change in that variable's field when it alone changes.
    """
    with state.space.borrow(1) as (response,):
        _sizes(state, response)
        if only is not None:
            response[: state.parts[only].start] = response[state.parts[only].stop :] = 0
        own = _respond(state, 0, response)[slice(None) if only is None else state.parts[only]]
        square = (
            state.space.dot(own, own) if only is None else float(state.manifolds[only].span.sum(own @ own))
        )
    return math.sqrt(square) if math.isfinite(square) else 0.0


def raise_to_response(state: State, draw: int, scales: Vector, changes: Vector | None = None) -> Vector:
    """Raises each of `scales` to the change in that entry of X, when x changes by these sizes or its own."""
    with state.space.borrow(1) as (response,):
        if changes is None:
            _sizes(state, response)
        else:
            np.copyto(response, changes)
        np.abs(_respond(state, draw % DRAWS, response), out=response)
        return np.fmax(scales, response, out=scales, where=response < np.inf)


def projection_error(state: State, scales: Vector) -> Vector:
    """What the projection adds to these errors: F's own, and what multipliers carry between entries."""
    derivation = state.binding.program.derivation
    rows = zip(state.manifolds, derivation.ambient_field, derivation.whole_field, strict=True)
    fields = state.point.values([whole if f.has_positive_entries else ambient for f, ambient, whole in rows])
    own = np.abs(state.layout.join([dense(field) for field in fields]))
    # With the signs of x the errors add up in xᴴF, so this is the worst case and not a draw.
    carried = np.copysign(scales + own, state.point.x)
    with state.space.borrow(1) as (tangent,):
        carried -= state.point.project(carried, tangent)
    np.abs(carried, out=carried)
    for manifold, part in zip(state.manifolds, state.parts, strict=True):
        if not (manifold.has_ambient_metric or manifold.has_positive_entries):
            own[part] = 0
        elif isinstance(manifold, Frames) and manifold.has_one_unit:
            # A row whose stiffness is below the multiplier's error is as good as empty, however small its x.
            shape = manifold.rows, manifold.cols * (1 + manifold.is_complex)
            columns = own[part].reshape(shape)
            columns += manifold.span.norm(carried[part].reshape(shape), axis=0)
        else:
            own[part] += carried[part]
    return np.nan_to_num(own, copy=False, posinf=0.0)


def stiffness(state: State, k: int) -> float:
    """The change in variable k's field per unit of a random move of it, in the metric."""
    part = state.parts[k]
    with state.space.borrow(2) as (move, image):
        image.fill(0.0)
        image[part] = _draw(state.layout.span, len(image), 1)[part]
        state.point.product(state.point.project(image, move), image)
        return float(state.manifolds[k].span.norm(image[part]) / state.layout.span.norm(move))


def _evenly(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.uniform(-1, 1, shape)


def internal_sensitivity(state: State) -> Vector:
    """For each entry of X, the change when x and every intermediate value change by their own size.

    This sees cancellation inside the expression, as in exp(x) − 1, at the price of some NumPy evaluations.
    """
    binding, rng = state.binding, np.random.default_rng(0)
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
            return value * (1 + _DISTURBANCE * cols.draw(rng, _evenly, value.shape[::-1]).T)
        return value * (1 + _DISTURBANCE * rows.draw(rng, _evenly, value.shape))

    # The one draw of `sensitivity` can fall into a null space. An SPD matrix could leave its cone.
    movable = [x for x, f in zip(state.variables.nodes, state.manifolds, strict=True) if not f.is_two_sided]
    plain, largest = (
        state.layout.join(evaluate(field, dict(known), binding.sizes)),
        np.zeros(state.layout.size),
    )
    for _ in range(DRAWS):
        moved = known | {x: disturb(x, known[x]) for x in movable}
        disturbed = state.layout.join(evaluate(field, moved, binding.sizes, disturb))
        np.fmax(largest, np.abs(disturbed - plain), out=largest)
    return np.nan_to_num(largest / _DISTURBANCE, posinf=0.0)
