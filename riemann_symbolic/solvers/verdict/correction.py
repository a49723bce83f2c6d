"""The Newton correction of a large problem, by the run's own linear solver and preconditioner."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from ...preconditioning.costs import plain_work
from ..state import State, Vector
from . import rounding
from .noise import SIGNIFICANT, try_nearby

# Curvature below this share of the derivative's size counts as zero.
FLAT = 500 * rounding.EPSILON
# A soft direction shows once the residual is below its share of the right side. So a solve ends at this share
# of the run's own target, or below rounding if this much more work suffices, about 15 ms.
SHALLOW, _AFFORDABLE = 0.1, 2e7
# A preconditioner that is nearly the inverse shows soft directions within so many more iterations.
_FEW = 4


class Depth:
    """When the solve for a correction may end."""

    def __init__(self, state: State, right_side: Vector, target: float, floor: float) -> None:
        """`target` is the residual that the steps aim for, and `floor` its rounding error."""
        self.norm = math.sqrt(state.space.dot(right_side, right_side))
        self.enough, self.target = SHALLOW * min(self.norm, target), SHALLOW * min(self.norm, floor)
        if any(manifold.is_flat for manifold in state.manifolds):
            # Without a projection, rounding may spare the soft directions. This shows all that are not flat.
            self.target *= FLAT * rounding.LIMIT / rounding.FLOOR
        self.target = min(self.target, self.enough)
        self._left = self._affordable = _AFFORDABLE / plain_work(state)

    def is_reached(self, residual: float, is_nearly_inverse: bool) -> bool:
        """After each iteration."""
        if is_nearly_inverse:
            # Such an iteration costs several plain ones.
            self._left = min(self._left, self._affordable / _FEW**2, _FEW)
        self._left -= residual <= self.enough
        return residual <= self.enough and self._left < 1


class Solve(NamedTuple):
    """How a correction was found, for the history."""

    iterations: int
    solver: str
    preconditioner: str | None


class NewtonEquation(Protocol):
    def error_bound(self) -> float:
        """On the relative error of the point, if the least curvature is known. Otherwise infinite."""

    def correct(self, field: Vector, out: Vector, depth: Depth) -> Solve | None:
        """out = −∇X⁻¹·field. None if the residual is not small enough."""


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
        offset = state.point.residual_norm + rounding.FLOOR * state.point.ambient_norm
        blur = offset / state.length * space.dot(direction, direction)
        if abs(curvature) <= FLAT * terms + SIGNIFICANT * blur:
            return True
        for is_corrected in (False, True)[: 1 + (size <= rounding.SINGULAR_LIMIT)]:
            if state.try_step(direction, 1.0) if is_corrected else try_nearby(state):
                change = state.trial.product(state.trial.project(direction, other), image) - curvature
                if SIGNIFICANT * abs(change) > abs(curvature):
                    return True
    return False
