"""Measures how much of the field at the current point is rounding error.

Every measure is a response to relative changes, so each entry comes out in its own units.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ..compiler.evaluation.evaluate import dense, evaluate
from ..compiler.ir import Node, postorder
from ..manifolds.frames import Frames
from ..native.spans import Span, span_of
from .run import Run, Vector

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


def _sizes(run: Run, out: Vector) -> Vector:
    """Of each entry of x, in its own units."""
    np.abs(run.point.x, out=out)
    if run.binding.program.has_coordinates:
        for factor, x, part in zip(run.factors, run.point.blocks, run.parts, strict=True):
            if (scales := factor.entry_scales(x)) is not None:
                out[part] = scales.repeat(1 + factor.is_complex)
    return out


def _respond(run: Run, number: int, sizes: Vector) -> Vector:
    """Replaces them by ∇X·(sizes∘draw)."""
    sizes *= _draw(run.layout.span, len(sizes), number)
    if number:
        sizes /= 127
    with run.space.borrow(1) as (change,):
        run.point.product(run.point.apply("to_coordinates", sizes, change), sizes)
    return sizes


def typical(entries: Vector, span: Span) -> float:
    return math.sqrt(span.sum(entries @ entries) / span.sum(len(entries)))


def sensitivity(run: Run, only: int | None = None) -> float:
    """The change in X when each entry of x changes by its own size, with a random sign.

    With `only`, the change in that variable's field when it alone changes.
    """
    with run.space.borrow(1) as (response,):
        _sizes(run, response)
        if only is not None:
            response[: run.parts[only].start] = response[run.parts[only].stop :] = 0
        own = _respond(run, 0, response)[slice(None) if only is None else run.parts[only]]
        square = run.space.dot(own, own) if only is None else float(run.factors[only].span.sum(own @ own))
    return math.sqrt(square) if math.isfinite(square) else 0.0


def raise_to_response(run: Run, draw: int, scales: Vector, changes: Vector | None = None) -> Vector:
    """Raises each of `scales` to the change in that entry of X, when x changes by these sizes or its own."""
    with run.space.borrow(1) as (response,):
        if changes is None:
            _sizes(run, response)
        else:
            np.copyto(response, changes)
        np.abs(_respond(run, draw % DRAWS, response), out=response)
        return np.fmax(scales, response, out=scales, where=response < np.inf)


def projection_error(run: Run, scales: Vector) -> Vector:
    """What the projection adds to these errors: F's own, and what multipliers carry between entries."""
    derivation = run.binding.program.derivation
    rows = zip(run.factors, derivation.ambient_field, derivation.whole_field, strict=True)
    fields = run.point.values([whole if f.has_positive_entries else ambient for f, ambient, whole in rows])
    own = np.abs(run.layout.join([dense(field) for field in fields]))
    # With the signs of x the errors add up in xᴴF, so this is the worst case and not a draw.
    carried = np.copysign(scales + own, run.point.x)
    with run.space.borrow(1) as (tangent,):
        carried -= run.point.project(carried, tangent)
    np.abs(carried, out=carried)
    for factor, part in zip(run.factors, run.parts, strict=True):
        if not (factor.has_ambient_metric or factor.has_positive_entries):
            own[part] = 0
        elif isinstance(factor, Frames) and factor.has_one_unit:
            # A row whose stiffness is below the multiplier's error is as good as empty, however small its x.
            shape = factor.rows, factor.cols * (1 + factor.is_complex)
            columns = own[part].reshape(shape)
            columns += factor.span.norm(carried[part].reshape(shape), axis=0)
        else:
            own[part] += carried[part]
    return np.nan_to_num(own, copy=False, posinf=0.0)


def stiffness(run: Run, k: int) -> float:
    """The change in variable k's field per unit of a random move of it, in the metric."""
    part = run.parts[k]
    with run.space.borrow(2) as (move, image):
        image.fill(0.0)
        image[part] = _draw(run.layout.span, len(image), 1)[part]
        run.point.product(run.point.project(image, move), image)
        return float(run.factors[k].span.norm(image[part]) / run.layout.span.norm(move))


def _evenly(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.uniform(-1, 1, shape)


def internal_sensitivity(run: Run) -> Vector:
    """For each entry of X, the change when x and every intermediate value change by their own size.

    This sees cancellation inside the expression, as in exp(x) − 1, at the price of some NumPy evaluations.
    """
    binding, rng = run.binding, np.random.default_rng(0)
    program = binding.program
    field = program.lower(program.derivation.field)
    for node in postorder(field):
        if node.op == "places":
            # Indices are exact.
            binding.value(node)
    known = binding.known_values() | dict(zip(program.derivation.variables, run.point.blocks, strict=True))

    def disturb(node: Node, value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        rows, cols = (span_of(binding.sizes.get(str(dim))) for dim in node.shape)
        if cols.is_split:
            return value * (1 + _DISTURBANCE * cols.draw(rng, _evenly, value.shape[::-1]).T)
        return value * (1 + _DISTURBANCE * rows.draw(rng, _evenly, value.shape))

    # The one draw of `sensitivity` can fall into a null space. An SPD matrix could leave its cone.
    movable = [x for x, f in zip(run.variables.nodes, run.factors, strict=True) if not f.is_two_sided]
    plain, largest = run.layout.join(evaluate(field, dict(known), binding.sizes)), np.zeros(run.layout.size)
    for _ in range(DRAWS):
        moved = known | {x: disturb(x, known[x]) for x in movable}
        disturbed = run.layout.join(evaluate(field, moved, binding.sizes, disturb))
        np.fmax(largest, np.abs(disturbed - plain), out=largest)
    return np.nan_to_num(largest / _DISTURBANCE, posinf=0.0)
