"""When a residual is small enough.

A reduction relative to the first residual proves nothing on badly scaled data, so the default compares the
residual with quantities at the current point, all of which are in its own units. Its norm must be below

- the rounding floor: the change in X that rounding x causes. Nothing smaller can be computed; or
- 1e-10 times ‖F‖, the field before projection (2|λ| for an eigenvalue), which bounds the multiplier's
  relative error. While Newton steps still gain quickly it goes on to 1e-10·σ‖x‖, with σ the smallest
  ‖X‖/‖step‖ seen, which bounds the error of x. A singular solution never gets there.

`entries` then judges the parts of X, and `accuracy` whether all that proves anything.
"""

from __future__ import annotations

import contextlib
import math

from ...results.result import Status
from ..state import Halt, Move, State, Vector
from . import accuracy, rounding
from .entries import Entries
from .rounding import FLOOR

_RELATIVE = 1e-10
# Tails cannot be told from entries in small units, except by trying to improve them: for this many steps, or
# until one is this share of the point. Each aims at this share of what is unresolved.
_ATTEMPTS, _VAIN_STEP, _ATTEMPT_GAIN = 3, 1e-9, 1e-4
# A measured sensitivity serves until the residual or the length has changed by these factors.
_STALE_RESIDUAL, _STALE_LENGTH = 1e3, 2
# A step is idle unless it leaves this share of the best residual. After so many, rounding is suspected: if
# the step was this share of the point, the residual within this factor of the floor, or the cost unchanged.
_PROGRESS, _PATIENCE, _STIRRING, _NEAR_FLOOR = 0.25, 4, 1e-8, 1e3
# A run that makes no progress has settled within this factor of the floor.
_SETTLED = 4
# A step may be one of a divergent run if it is this share of the point and leaves this share of the residual.
_LONG_STEP, _SLIGHT_GAIN = 1e-2, 1e-3
# A field that decays at infinity would soon underflow from this size. By then x has grown by this factor.
_DECAYED, _FAR = 1e-100, 1e30


class Stopping:
    def __init__(self, state: State, tol: float | None) -> None:
        self.state, self.tol = state, tol
        self.halts_divergence = not state.is_bounded
        self._sensitivity = 0.0
        # The visit, residual and length at which the sensitivity was measured.
        self._measured = (-1, math.inf, math.inf)
        self._softest = math.inf
        self._best, self._idle = math.inf, 0
        # While some entries fail their own test: their norm, and the steps taken for their sake.
        self._unresolved, self._attempts = math.inf, 0
        self._last_step, self._last_cost = math.inf, math.nan
        # If that is all that fails at this point: which of them may be tails, and all rounding errors.
        self.unresolved_tails: Vector | None = None
        self._noise: Vector | None = None

    def sensitivity(self, fresh: bool = False) -> float:
        state, (visit, residual, length) = self.state, self._measured
        is_near = (
            1 / _STALE_RESIDUAL < state.point.residual_norm / residual < _STALE_RESIDUAL
            and 1 / _STALE_LENGTH < state.length / length < _STALE_LENGTH
        )
        if visit != state.visits and (fresh or not is_near):
            self._sensitivity = rounding.sensitivity(state)
            self._measured = (state.visits, state.point.residual_norm or 1e-300, state.length)
        return self._sensitivity

    def floor(self, fresh: bool = False) -> float:
        return FLOOR * (self.sensitivity(fresh) + self.state.point.ambient_norm)

    def target(self, fresh: bool = False) -> float:
        """The residual norm that would end the run here."""
        if self.tol is not None:
            return self.tol
        scale = min(self.state.point.ambient_norm, self.sensitivity(fresh))
        if not self._idle:
            scale = min(scale, self._softest * self.state.length)
        return max(self.floor(), _RELATIVE * scale)

    def foreseen_target(self, ambient_norm: float, stiffness: float | None) -> float:
        """Safely below the target at a point with this field and least curvature."""
        if self.tol is not None:
            return max(0.5 * self.tol, 0.01 * self.floor())
        scale = min(ambient_norm, self.sensitivity(), (stiffness or math.inf) * self.state.length)
        return max(0.1 * self.floor(), 0.5 * _RELATIVE * scale)

    def inner_target(self) -> float:
        """A linear solve need go no further."""
        point, target = self.state.point, self.target()
        if self.tol is None:
            # Any closer to the floor, a solver would chase rounding errors along flat directions.
            scale = min(point.ambient_norm, self.sensitivity(), 1e8 * point.residual_norm)
            target = min(max(target, 1e-2 * _RELATIVE * scale), _ATTEMPT_GAIN * self._unresolved)
        elif self.tol < 1e-9 * point.residual_norm or self._idle > 1:
            target = max(target, 0.1 * self.floor())
        return min(0.5 * target, 0.25 * point.residual_norm)

    def _is_small(self) -> bool:
        residual = self.state.point.residual_norm
        return residual <= self.target() and residual <= self.target(fresh=True)

    def _entries(self, internal: Vector | None = None) -> Entries:
        share = max(self.floor(), self.target()) / self._sensitivity if self._sensitivity else FLOOR
        return Entries(self.state, share, internal, self.inflation())

    def inflation(self) -> float:
        """How many times stiffer the cost is than the user's own problem."""
        return 1.0

    def is_solution(self) -> bool:
        """The default test, without any excuse."""
        if self.state.point.residual_norm == 0:
            return True
        return self._is_small() and not self.state.layout.span.any(
            self._entries().unresolved(excuses_tails=False)
        )

    def is_converged(self) -> bool:
        state, self.unresolved_tails, self._noise = self.state, None, None
        if state.point.residual_norm == 0 or state.dimension == 0:
            if self.tol is None and (halt := accuracy.too_far_out(state)):
                raise halt
            return True
        if not self._is_small():
            return False
        if self.tol is not None:
            return True
        accuracy.halt_if_swamped(state)
        has_one_unit = all(manifold.has_one_unit for manifold in state.manifolds)
        has_tried = self._attempts >= _ATTEMPTS or (
            self._attempts and self._last_step < _VAIN_STEP * state.length
        )
        entries = self._entries()
        if not state.layout.span.any(
            mask := entries.unresolved(excuses_tails=bool(has_one_unit or has_tried))
        ):
            return accuracy.lost_digits(state) is None
        self._unresolved, self._attempts = entries.norm(mask), self._attempts + 1
        self.unresolved_tails, self._noise = mask & entries.tails, entries.noise
        return False

    def on_unresolved_entries(self) -> contextlib.AbstractContextManager[None]:
        """For a step. The rounding errors of the other entries may be larger, and would steer it."""
        if self._noise is None or self._unresolved > self.floor():
            return contextlib.nullcontext()
        return self.state.ignoring(self._noise)

    def record(self, move: Move, previous_residual: float) -> None:
        """After each step. Halts a run that diverges, or that only stirs rounding errors."""
        state, residual, cost = self.state, self.state.point.residual_norm, self.state.fun()
        is_level = abs(cost - self._last_cost) <= FLOOR * abs(cost)
        self._last_step, self._last_cost = move.step_norm, cost
        if move.stiffness is not None:
            self._softest = move.stiffness
        elif move.step_norm > 0 and previous_residual > 0:
            self._softest = min(self._softest, previous_residual / move.step_norm)
        if self.halts_divergence and residual > _SLIGHT_GAIN * previous_residual and self._is_running(move):
            raise Halt(Status.UNBOUNDED)
        self._idle = 0 if residual < _PROGRESS * self._best else self._idle + 1
        self._best = residual if self._idle == 0 else self._best
        is_due = self._idle and self._idle % _PATIENCE == 0
        if is_due and (
            is_level or move.step_norm < _STIRRING * state.length or residual < _NEAR_FLOOR * self.floor()
        ):
            self.halt_if_at_noise()

    def _is_running(self, move: Move) -> bool:
        state = self.state
        # The length of a product says nothing about any one of its variables.
        if len(state.manifolds) == 1 and move.step_norm <= _LONG_STEP * state.length:
            return False
        has_decayed = state.point.residual_norm < _DECAYED and any(
            state.growth(k) > _FAR for k in state.start
        )
        return has_decayed or state.has_escaped()

    def halt_if_at_noise(self) -> None:
        """For a run that makes no progress: ends it if that is because X is all rounding error."""
        state = self.state
        residual, internal = state.point.residual_norm, rounding.internal_sensitivity(state)
        if residual > max(_SETTLED * self.floor(fresh=True), FLOOR * float(state.layout.span.norm(internal))):
            return
        accuracy.halt_if_swamped(state)
        if state.layout.span.any(self._entries(internal).unresolved(excuses_tails=True)):
            return
        if self.tol is None:
            scale = self.sensitivity() + state.point.ambient_norm
            raise accuracy.lost_digits(state) or accuracy.drowned(state, scale) or Halt(Status.CONVERGED)
        if residual <= self.tol:
            raise Halt(Status.CONVERGED)
        raise Halt(
            Status.STEP_TOO_SMALL,
            f"tol={self.tol:g} is below the rounding error of the field, and the residual stays at "
            f"{residual:.1e}. Raise tol, or leave it out.",
        )
