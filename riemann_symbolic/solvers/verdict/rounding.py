"""The sizes that errors are measured against. As responses to relative changes, they have X's units."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ...compiler.evaluation.evaluate import dense
from ...manifolds.frames import Frames
from ...native.spans import Span, total_of
from ..state import State, Vector

EPSILON = float(np.finfo(float).eps)
# The rounding error of a sum of some dozen terms.
FLOOR = 24 * EPSILON
# The relative error that is aimed at, and the largest that a solution may have.
TIGHT, LIMIT = 1e-10, 1e-6
# Rounding locates a singular solution only to a root of itself. This is that of a fivefold zero.
SINGULAR_LIMIT = 1e-3
# With this many random draws, no entry is small by chance.
DRAWS = 3


@lru_cache(maxsize=DRAWS)
def _draw(span: Span, size: int, number: int) -> np.ndarray:
    low, stop = (-127, 128) if number else (0, 2)
    draw = span.draw(
        np.random.default_rng(number), lambda rng, shape: rng.integers(low, stop, shape, np.int8), (size,)
    )
    return draw if number else draw * np.int8(2) - np.int8(1)


def draw(state: State, number: int) -> np.ndarray:
    """Number 0 has signs, and the others weights from −1 to 1, with which a stencil's terms rarely cancel."""
    whole = _draw(state.layout.span, state.layout.size, number)
    return whole * np.float32(1 / 127) if number else whole


def sizes(state: State, out: Vector | None = None) -> Vector:
    """Of each entry of x, in its own units."""
    out = np.abs(state.point.x, out=out)
    if state.binding.program.has_coordinates:
        for manifold, x, part in zip(state.manifolds, state.point.blocks, state.parts, strict=True):
            if (own := manifold.entry_scales(x)) is not None:
                out[part] = own.repeat(1 + manifold.is_complex)
    return out


def response(state: State, number: int, changes: Vector) -> Vector:
    """Replaces them by the change in X when the entries of x change by that much, times a draw."""
    changes *= draw(state, number)
    with state.space.borrow(1) as (change,):
        state.point.product(state.point.apply("to_coordinates", changes, change), changes)
    return changes


def typical(entries: Vector, span: Span) -> float:
    return math.sqrt(span.sum(entries @ entries) / span.sum(len(entries)))


def sensitivity(state: State, only: int | None = None) -> float:
    """The change in X when each entry of x changes by its own size, with a random sign.

    With `only`, the change in that variable's field when it alone changes.
    """
    with state.space.borrow(1) as (changes,):
        sizes(state, changes)
        if only is not None:
            changes[: state.parts[only].start] = changes[state.parts[only].stop :] = 0
        own = response(state, 0, changes)[slice(None) if only is None else state.parts[only]]
        square = (
            state.space.dot(own, own) if only is None else float(state.manifolds[only].span.sum(own @ own))
        )
    return math.sqrt(square) if math.isfinite(square) else 0.0


def has_unit(state: State, k: int) -> bool:
    """Whether the geometry says what a large change is, as on a sphere, or the entries' own sizes must."""
    manifold = state.manifolds[k]
    return not manifold.has_positive_entries and (manifold.has_one_unit or not manifold.has_ambient_metric)


def spread(state: State, k: int) -> float:
    """A typical entry of a flat variable, less an offset that its rows share, as map coordinates do."""
    manifold, entries = state.manifolds[k], state.point.x[state.parts[k]]
    if (count := total_of(manifold.shape[0])) > 1:
        rows = entries.reshape(-1, math.prod(manifold.shape[1:]) * (1 + manifold.is_complex))
        entries = (rows - manifold.span.sum(rows.sum(axis=0)) / count).ravel()
    return typical(entries, manifold.span)


def scales(state: State, of_spread: bool = False) -> Vector:
    """For each coordinate, a change that is as large as the point, or as its spread."""
    out = np.abs(state.point.x)
    for k, (manifold, part) in enumerate(zip(state.manifolds, state.parts, strict=True)):
        own = out[part]
        if not (manifold.has_ambient_metric or manifold.has_positive_entries):
            own[:] = 1.0
        elif of_spread and manifold.is_flat:
            own[:] = spread(state, k)
        else:
            np.maximum(own, typical(own, manifold.span), out=own)
        if manifold.has_positive_entries:
            own *= in_coordinates(state, k) / state.point.x[part]
    return out


def in_coordinates(state: State, k: int) -> Vector:
    """The size of each coordinate of a change of a variable's entries by their own sizes."""
    manifold, part, changes = state.manifolds[k], state.parts[k], sizes(state)
    if manifold.has_positive_entries:
        # The metrics are Σ(v/x)² and, on the simplex, Σv²/x.
        return np.sqrt(changes[part]) if manifold.is_constrained else np.ones_like(changes[part])
    if not manifold.has_ambient_metric:
        changes = np.abs(
            state.point.apply("to_coordinates", changes * draw(state, 1), np.empty_like(changes))
        )
    return changes[part]


def curvature_terms(state: State) -> Vector:
    """For each coordinate, the size of what the manifold's own curvature adds to the derivative."""
    terms, fields = np.zeros(state.layout.size), state.binding.program.derivation.ambient_field
    for k, (manifold, x) in enumerate(zip(state.manifolds, state.point.blocks, strict=True)):
        if manifold.has_one_unit and manifold.has_ambient_metric:
            is_alone = len(fields) == 1
            norm = (
                state.point.ambient_norm
                if is_alone
                else np.linalg.norm(dense(state.point.values([fields[k]])[0]))
            )
            terms[state.parts[k]] = norm / manifold.length_scale(x)
    return terms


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
            # No multiplier reaches a row without mass.
            has_mass = True if manifold.B is None else manifold.B.diagonal()[:, None] != 0
            columns += has_mass * manifold.span.norm(carried[part].reshape(shape), axis=0)
        else:
            own[part] += carried[part]
    return np.nan_to_num(own, copy=False, posinf=0.0)


def stiffness(state: State, k: int) -> float:
    """The change in variable k's field per unit of a random move of it, in the metric."""
    part = state.parts[k]
    with state.space.borrow(2) as (move, image):
        image.fill(0.0)
        image[part] = draw(state, 1)[part]
        state.point.product(state.point.project(image, move), image)
        return float(state.manifolds[k].span.norm(image[part]) / state.layout.span.norm(move))
