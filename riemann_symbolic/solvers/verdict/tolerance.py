"""How small a residual the steps aim for, and when the judge is worth asking. None of this is a verdict.

Without a `tol`, the aim is the larger of
- the rounding floor: the change in X that rounding x causes; and
- 1e-10 times ‖F‖, the field before projection (2|λ| for an eigenvalue). While Newton steps still gain quickly
  that is lowered to 1e-10·σ‖x‖, with σ the smallest ‖X‖/‖step‖ seen.
"""

from __future__ import annotations

import math

from ..state import Move, State
from . import rounding
from .rounding import FLOOR, TIGHT

# A step for the sake of some entries aims at this share of them.
_ENTRY_GAIN = 1e-4
# Measures that are within this factor of each other count as near.
_NEAR = 1e3
# A step is idle unless it leaves this share of the best residual. After so many, rounding is suspected: if
# the step was this share of the point, the residual near the floor, or the cost unchanged.
_PROGRESS, _PATIENCE, _NEGLIGIBLE = 0.25, 4, 1e-8


class Tolerance:
    def __init__(self, state: State, tol: float | None) -> None:
        self.state, self.tol = state, None if tol is None else float(tol)
        self._sensitivity = 0.0
        # The visit, residual and length at which the sensitivity was measured.
        self._measured = (-1, math.inf, math.inf)
        self._softest = math.inf
        self._best, self._idle, self._last_cost, self._is_creeping = math.inf, 0, math.nan, False
        # The norm of the entries of X that the judge has last objected to, and whether it has asked for
        # a residual at the floor.
        self.unresolved, self.aims_at_floor = math.inf, False

    def sensitivity(self, fresh: bool = False) -> float:
        state, (visit, residual, length) = self.state, self._measured
        is_near = (
            1 / _NEAR < state.point.residual_norm / residual < _NEAR and 1 / 2 < state.length / length < 2
        )
        if visit != state.visits and (fresh or not is_near):
            self._sensitivity = rounding.sensitivity(state)
            self._measured = (state.visits, state.point.residual_norm or 1e-300, state.length)
        return self._sensitivity

    def floor(self, fresh: bool = False) -> float:
        return FLOOR * (self.sensitivity(fresh) + self.state.point.ambient_norm)

    def target(self, fresh: bool = False) -> float:
        if self.tol is not None:
            return self.tol
        if self.aims_at_floor:
            return self.floor(fresh)
        scale = min(self.state.point.ambient_norm, self.sensitivity(fresh))
        if not self._idle:
            scale = min(scale, self._softest * self.state.length)
        return max(self.floor(), TIGHT * scale)

    def foreseen_target(self, ambient_norm: float, stiffness: float | None) -> float:
        """Safely below the target at a point with this field and least curvature."""
        if self.tol is not None:
            return max(0.5 * self.tol, 0.01 * self.floor())
        scale = min(ambient_norm, self.sensitivity(), (stiffness or math.inf) * self.state.length)
        return max(0.1 * self.floor(), 0.5 * TIGHT * scale)

    def inner_target(self) -> float:
        """A linear solve need go no further."""
        point, target = self.state.point, self.target()
        if self.tol is None:
            # Any closer to the floor, a solver would chase rounding errors along flat directions.
            scale = min(point.ambient_norm, self.sensitivity(), 1e8 * point.residual_norm)
            least = 0.0 if self.aims_at_floor else 1e-2 * TIGHT * scale
            target = min(max(target, least), _ENTRY_GAIN * self.unresolved)
        elif self.tol < 1e-9 * point.residual_norm or self._idle > 1:
            target = max(target, 0.1 * self.floor())
        return min(0.5 * target, 0.25 * point.residual_norm)

    def suffices(self) -> bool:
        """Whether a subproblem may be left here without a verdict."""
        return False

    def is_met(self) -> bool:
        residual = self.state.point.residual_norm
        if residual == 0 or self.state.dimension == 0:
            return True
        return residual <= self.target() and residual <= self.target(fresh=True)

    def is_one_step_away(self) -> bool:
        """Whether the error seems so small that Newton's method will square it to rounding."""
        if self.tol is not None or self._idle or not self.state.steps:
            return False
        is_near = self.state.point.residual_norm < _NEGLIGIBLE * self._softest * self.state.length
        return is_near and self.inner_target() <= self.target()

    def is_stagnant(self) -> bool:
        """Whether the steps may only be stirring rounding errors."""
        if not self._idle or self._idle % _PATIENCE:
            return False
        return self._is_creeping or self.state.point.residual_norm < _NEAR * self.floor()

    def update(self, move: Move, previous_residual: float) -> None:
        """After each step."""
        state, residual, cost = self.state, self.state.point.residual_norm, self.state.fun()
        is_level, self._last_cost = abs(cost - self._last_cost) <= FLOOR * abs(cost), cost
        self._is_creeping = is_level or move.step_norm < _NEGLIGIBLE * state.length
        if move.stiffness is not None:
            self._softest = move.stiffness
        elif move.step_norm > 0 and previous_residual > 0:
            self._softest = min(self._softest, previous_residual / move.step_norm)
        self._idle = 0 if residual < _PROGRESS * self._best else self._idle + 1
        self._best = residual if self._idle == 0 else self._best
