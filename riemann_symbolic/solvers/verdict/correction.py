"""The Newton correction of a large problem, by the run's own linear solver and preconditioner."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from ...preconditioning.costs import plain_work
from ..state import State, Vector
from . import rounding
from .noise import SIGNIFICANT, try_nearby

# Curvature below this share of the derivative's size counts as zero.
FLAT = 500 * rounding.EPSILON
# A soft direction shows once the residual is below its share of the right side. A deep solve shows every one
# that is not flat, if this much work suffices, about 15 ms. Otherwise the solve leaves this share.
_AFFORDABLE, SHALLOW = 2e7, 0.05
# A preconditioned iteration counts as so many, since it costs more and shows soft directions sooner.
_PRECONDITIONED = 20


class Depth:
    """When the solve for a correction may end."""

    def __init__(self, state: State, right_side: Vector) -> None:
        self.norm = math.sqrt(state.space.dot(right_side, right_side))
        self.target = self.norm * FLAT * rounding.LIMIT / rounding.FLOOR / 100
        self._left = _AFFORDABLE / plain_work(state)

    def is_reached(self, residual: float, is_preconditioned: bool) -> bool:
        """After each iteration."""
        self._left -= _PRECONDITIONED if is_preconditioned else 1
        return residual <= SHALLOW * self.norm and self._left <= 0


class NewtonEquation(Protocol):
    def error_bound(self) -> float:
        """On the relative error of the point, if the least curvature is known. Otherwise infinite."""

    def correct(self, field: Vector, out: Vector) -> bool:
        """out = −∇X⁻¹·field, to a `Depth`. Gives whether that was reached."""


def relative_size(state: State, correction: Vector, scales: Vector) -> float:
    ratios = np.abs(correction)
    np.divide(ratios, scales, out=ratios, where=ratios != 0)
    return float(state.layout.span.max(np.nan_to_num(ratios, copy=False, nan=np.inf, posinf=np.inf)))


def is_damped(state: State, correction: Vector) -> bool:
    """Whether it owes its shortness to the solver's shift, and not to the curvature along it."""
    if not state.binding.program.derivation.is_self_adjoint:
        return False
    with state.space.borrow(1) as (image,):
        curvature = state.point.product(correction, image)
    return SIGNIFICANT * abs(curvature) < abs(state.space.dot(correction, state.point.field))


def is_flat(state: State, direction: Vector, size: float) -> bool:
    """Whether the curvature along a correction of this relative size is that of a symmetry or a singularity.

    It is then zero to rounding, or does not outlast the point's own error.
    """
    space = state.space
    with space.borrow(2) as (image, other):
        state.point.product(state.point.project(direction * rounding.draw(state, 0), other), image)
        terms = space.dot(np.abs(direction, out=other), np.abs(image, out=image))
        curvature = state.point.product(direction, image)
        blur = state.point.residual_norm / state.length * space.dot(direction, direction)
        if abs(curvature) <= FLAT * terms + SIGNIFICANT * blur:
            return True
        for is_corrected in (False, True)[: 1 + (size <= rounding.SINGULAR_LIMIT)]:
            if state.try_step(direction, 1.0) if is_corrected else try_nearby(state):
                change = state.trial.product(state.trial.project(direction, other), image) - curvature
                if SIGNIFICANT * abs(change) > abs(curvature):
                    return True
    return False
