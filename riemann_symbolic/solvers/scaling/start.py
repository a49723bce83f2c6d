"""Brings a random start to the scale of the data.

Along the ray t·x, far from the problem's own scale, one term of the field outweighs the others and ‖X‖ is a
power of t. The place where that law ends moves with the data's units, and the start is put there. Each
row of an SPD matrix can have units of its own, and is scaled until its diagonal entry of X changes sign.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from ...manifolds import SPD
from ...manifolds.frames import Frames
from .. import tuning
from ..state import State
from .units import has_row_units

# Distances along the ray are in octaves. A start near the problem's scale is left alone. The solution may be
# a condition number from that scale, so "near" grows with the dimension's square, between these bounds.
_NEAREST, _NEAR = 8, 24
# The law has ended where log₂‖X‖ is off by this much.
_BEND = 0.1
# A field that grows faster than this power is an exponential far outside its range.
_STEEPEST = 32
# Beyond 2 to this power, squares lose their digits or overflow.
_RANGE = 480
# The rows affect each other, so no bracket holds. As in Riedmiller and Braun's Rprop, and by its factors, a
# row's stride shrinks when it turns, and grows if not.
_SHORTER, _LONGER, _MOST_STRIDES = 0.5, 1.2, 60

Height = Callable[[int], float]


def fit_to_units(state: State) -> None:
    """Scales the unbounded variables: together first, which keeps factors balanced, then each alone."""
    free = [k for k, manifold in enumerate(state.manifolds) if manifold.can_be_scaled]
    for group in ([free] if free else []) + ([[k] for k in free] if len(free) > 1 else []):
        if octaves := _own_scale(_heights(state, group), 2 * state.dimension.bit_length()):
            for k in group:
                state.point.blocks[k] *= 2.0**octaves
    for k in free:
        if isinstance(state.manifolds[k], SPD):
            _fit_rows(state, k)
    for k, manifold in enumerate(state.manifolds):
        if (
            isinstance(manifold, Frames)
            and not manifold.has_one_unit
            and not has_row_units(state, k, manifold)
            and tuning.paths.smooth_frames
        ):
            # The small masses are no units, and a start that is large in their rows is needlessly rough.
            plain = manifold.normalize(state.point.blocks[k] / manifold.row_units())
            if manifold.span.all(np.isfinite(plain)):
                state.point.blocks[k][...] = plain


def _fit_rows(state: State, k: int) -> None:
    x = state.point.blocks[k]

    def signs(octaves: np.ndarray | float) -> np.ndarray:
        state.trial.x[:] = state.point.x
        state.trial.blocks[k][...] = np.diag(x.diagonal() * 2.0**octaves)
        is_finite = state.try_point()
        return np.sign(state.layout.blocks(state.trial.field)[k].diagonal().real) * is_finite

    if (signs(-_NEAR) * signs(_NEAR) <= 0).all() or not tuning.paths.row_fitting:
        return
    # Towards a minimum a positive entry asks for a smaller row; towards a maximum, for a larger one.
    for sense in (-1, 1):
        octaves, strides, last = np.zeros(len(x)), np.full(len(x), float(_NEAR)), np.zeros(len(x))
        for _ in range(_MOST_STRIDES):
            now = sense * signs(octaves)
            if not now.any() or np.abs(octaves).max() > _RANGE:
                break
            strides *= np.where(now * last > 0, _LONGER, _SHORTER)
            if strides.max() < 1:
                x *= np.outer(2.0 ** (octaves / 2), 2.0 ** (octaves / 2))
                return
            octaves, last = octaves + now * strides, now


def _heights(state: State, group: Sequence[int]) -> Height:
    """log₂ of the norm of these variables' field when they are scaled, or NaN."""
    trial = state.trial

    @cache
    def height(octaves: int) -> float:
        trial.x[:] = state.point.x
        for k in group:
            trial.blocks[k] *= 2.0**octaves
        is_finite, fields = state.try_point(), state.layout.blocks(trial.field)
        norm = math.hypot(*(state.manifolds[k].span.norm(fields[k]) for k in group))
        return math.log2(norm) if is_finite and 2.0**-_RANGE < norm < 2.0**_RANGE else math.nan

    return height


def _own_scale(height: Height, condition: int) -> int:
    """The nearest octave at which the power law ends, or 0. `condition` is a likely one, in octaves."""
    near = min(_NEAREST + condition, _NEAR)
    distances = near, *range(2 * _NEAR, _RANGE, 2 * _NEAR)
    places = (0, *(sign * distance for distance in distances for sign in (-1, 1)))
    base = next((k for k in places if abs(height(k + 1) - height(k)) <= _STEEPEST), None)
    if base is None:
        return 0
    slope = height(base + 1) - height(base)

    def is_lawful(k: int) -> bool:
        return abs(height(k) - height(base) - slope * (k - base)) <= _BEND

    reached = {-1: base, 1: base}
    for distance in distances:
        for sign, inside in list(reached.items()):
            outside = base + sign * distance
            if is_lawful(outside):
                reached[sign] = outside
                continue
            if base == 0 and distance == near:
                return 0
            while abs(outside - inside) > 1:
                middle = (inside + outside) // 2
                inside, outside = (middle, outside) if is_lawful(middle) else (inside, middle)
            # Only floating point ends the law of a homogeneous field.
            if base or not math.isnan(height(outside)):
                return inside
            del reached[sign]
    return base
