"""The Newton correction of a large problem, by the run's own linear solver and preconditioner."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from ...native.spans import total_of
from ..state import State, Vector
from . import rounding
from .noise import try_nearby

# A soft direction shows once the residual is below its share of the right side. Rounding errors give every
# direction a share, and this is the chance, roughly, that one has less than a deep solve resolves.
RISK = 0.01
# A solve is that deep if this much work suffices, about 30 ms. Otherwise it leaves this share.
_AFFORDABLE, SHALLOW = 5e7, 0.05
# Curvature below this share of the derivative's size counts as zero.
FLAT = 500 * rounding.EPSILON


class Depth:
    """When the solve for a correction may end."""

    def __init__(self, state: State, right_side: Vector) -> None:
        self.norm = math.sqrt(state.space.dot(right_side, right_side))
        self.target = self.norm * RISK / math.sqrt(state.dimension)
        self._left = _AFFORDABLE / (state.binding.product_work + total_of(state.layout.size))

    def is_reached(self, residual: float, is_inverse: bool) -> bool:
        """After each iteration. A preconditioner that is nearly the inverse shows soft directions at once."""
        self._left -= 1
        return residual <= SHALLOW * self.norm and (is_inverse or self._left <= 0)


class NewtonEquation(Protocol):
    def least_curvature(self) -> float | None:
        """If it is known, apart from that of symmetries."""

    def correct(self, field: Vector, out: Vector) -> bool:
        """out = −∇X⁻¹·field, to a `Depth`. Gives whether that was reached."""


def relative_size(state: State, correction: Vector, scales: Vector) -> float:
    ratios = np.abs(correction)
    np.divide(ratios, scales, out=ratios, where=ratios != 0)
    return float(state.layout.span.max(np.nan_to_num(ratios, copy=False, nan=np.inf, posinf=np.inf)))


def is_flat(state: State, direction: Vector) -> bool:
    """Whether its curvature is zero, as far as rounding and the point's own error can tell."""
    space = state.space
    if not try_nearby(state):
        return False
    with space.borrow(2) as (image, other):
        curvature = state.point.product(direction, image)
        nearby = state.trial.product(state.trial.project(direction, other), image)
        state.point.product(state.point.project(direction * rounding.draw(state, 0), other), image)
        terms = space.dot(np.abs(direction, out=other), np.abs(image, out=image))
    blur = state.point.residual_norm / state.length * space.dot(direction, direction)
    return abs(curvature) <= FLAT * terms + 4 * (abs(nearby - curvature) + blur)
