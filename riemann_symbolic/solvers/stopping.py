"""When a residual is small enough.

A reduction relative to the first residual proves nothing on badly scaled data, so the default compares the
residual with quantities at the current point, all of which scale with the problem. Its norm must be below

- the rounding floor: the change in X that rounding x causes. Nothing smaller can be computed; or
- 1e-10 times ‖F‖, the field before projection (2|λ| for an eigenvalue), which bounds the multiplier's
  relative error. While Newton steps still gain quickly it goes on to 1e-10·σ‖x‖, with σ the smallest
  ‖X‖/‖step‖ seen, which bounds the error of x. A singular solution never gets there.

One stiff row can raise both above everything else, so each entry of X must also be small on its own scale.
"""

from __future__ import annotations

import math

import numpy as np

from . import rounding
from .result import Status
from .rounding import EPSILON
from .run import Halt, Move, Run

_RELATIVE, _ENTRYWISE = 1e-10, 1e-7
_FLOOR = 24 * EPSILON
# In the tails of a localised solution, entries of x count as this fraction of a typical one.
_TAILS = 1e-3
_PATIENCE = 4


class Stopping:
    def __init__(self, run: Run, tol: float | None) -> None:
        self.run, self.tol = run, tol
        self.halts_divergence = not run.is_bounded
        self._sensitivity = 0.0
        # The visit, residual and length at which the sensitivity was measured.
        self._measured = (-1, math.inf, math.inf)
        self._softest = math.inf
        self._best, self._idle = math.inf, 0
        # The length and residual after each step.
        self._trail: list[tuple[float, float]] = []
        # While some entries fail their own test: their norm, and the steps taken for their sake.
        self._unresolved, self._attempts = math.inf, 0
        self._last_step = 0.0

    def sensitivity(self, fresh: bool = False) -> float:
        run, (visit, residual, length) = self.run, self._measured
        is_near = 1e-3 < run.point.residual_norm / residual < 1e3 and 0.5 < run.length / length < 2
        if visit != run.visits and (fresh or not is_near):
            self._sensitivity = rounding.sensitivity(run)
            self._measured = (run.visits, run.point.residual_norm or 1e-300, run.length)
        return self._sensitivity

    def floor(self, fresh: bool = False) -> float:
        return _FLOOR * (self.sensitivity(fresh) + self.run.point.ambient_norm)

    def target(self, fresh: bool = False) -> float:
        """The residual norm that would end the run here."""
        if self.tol is not None:
            return self.tol
        scale = min(self.run.point.ambient_norm, self.sensitivity(fresh))
        if not self._idle:
            scale = min(scale, self._softest * self.run.length)
        return max(self.floor(), _RELATIVE * scale)

    def inner_target(self) -> float:
        """A linear solve need go no further."""
        point, target = self.run.point, self.target()
        if self.tol is None:
            # Any closer to the floor, a solver would chase rounding errors along flat directions.
            scale = min(point.ambient_norm, self.sensitivity(), 1e8 * point.residual_norm)
            target = min(max(target, 1e-2 * _RELATIVE * scale), 1e-4 * self._unresolved)
        elif self.tol < 1e-9 * point.residual_norm or self._idle > 1:
            target = max(target, 0.1 * self.floor())
        return min(0.5 * target, 0.25 * point.residual_norm)

    def is_converged(self) -> bool:
        residual = self.run.point.residual_norm
        if residual == 0 or self.run.dimension == 0:
            return True
        if not (residual <= self.target() and residual <= self.target(fresh=True)):
            return False
        if self.tol is not None:
            return True
        self._halt_if_floor_has_risen()
        self._unresolved = self._above_rounding(0.0)
        if not self._unresolved:
            return True
        # Tails cannot be told from badly scaled entries, except by trying to improve them.
        has_tried = self._attempts >= 3 or (self._attempts and self._last_step < 1e-9 * self.run.length)
        self._attempts += 1
        return bool(has_tried or not self._trail) and not self._above_rounding(_TAILS)

    def _above_rounding(self, allowance: float, extra: np.ndarray | float = 0.0) -> float:
        """The norm of those entries of X that are not small on their own scale."""
        point = self.run.point
        # Coordinates that mix all entries of x give none a scale of its own.
        allowance = 1.0 if self.run.binding.program.has_coordinates else allowance
        bound = rounding.entrywise_sensitivity(self.run, allowance)
        bound *= _ENTRYWISE
        # A projection spreads the rounding error of the largest entries over all.
        bound += extra + 8 * EPSILON * point.residual_norm * self.run.is_bounded
        return float(np.linalg.norm(point.field[np.abs(point.field) > bound]))

    def record(self, move: Move, previous_residual: float) -> None:
        """After each step. Halts a run that diverges, or that only stirs rounding errors."""
        run, residual = self.run, self.run.point.residual_norm
        self._last_step = move.step_norm
        self._trail.append((run.length, residual))
        if move.stiffness is not None:
            self._softest = move.stiffness
        elif move.step_norm > 0 and previous_residual > 0:
            self._softest = min(self._softest, previous_residual / move.step_norm)
        is_far = move.step_norm > 1e-2 * run.length and residual > 1e-3 * previous_residual
        if self.halts_divergence and is_far and run.has_escaped():
            raise Halt(Status.UNBOUNDED)
        self._idle = 0 if residual < 0.25 * self._best else self._idle + 1
        self._best = residual if self._idle == 0 else self._best
        is_due = self._idle and self._idle % _PATIENCE == 0
        if is_due and (move.step_norm < 1e-8 * run.length or residual < 1e3 * self.floor()):
            self.halt_if_at_noise()

    def _halt_if_floor_has_risen(self) -> None:
        """When x grows without bound, the floor rises to meet a residual that never fell."""
        run = self.run
        earlier = [residual for length, residual in self._trail if length < 1e-4 * run.length]
        has_grown = bool(self._trail) and run.length > 1e6 * run.start_size
        if has_grown and run.point.residual_norm > 1e-2 * min(earlier, default=run.initial_residual):
            raise Halt(Status.UNBOUNDED)

    def halt_if_at_noise(self) -> None:
        """For a run that makes no progress: ends it if that is because X is all rounding error."""
        residual, internal = self.run.point.residual_norm, rounding.internal_sensitivity(self.run)
        if residual > max(4 * self.floor(fresh=True), _FLOOR * float(np.linalg.norm(internal))):
            return
        self._halt_if_floor_has_risen()
        if self._above_rounding(_TAILS, 1e4 * EPSILON * internal):
            return
        if self.tol is None or residual <= self.tol:
            raise Halt(Status.CONVERGED)
        raise Halt(
            Status.STEP_TOO_SMALL,
            f"tol={self.tol:g} is below the rounding error of the field, and the residual stays at "
            f"{residual:.1e}. Raise tol, or leave it out.",
        )
