"""When a residual is small enough.

A reduction relative to the first residual proves nothing on badly scaled data, so the default compares the
residual with quantities at the current point, all of which are in its own units. Its norm must be below

- the rounding floor: the change in X that rounding x causes. Nothing smaller can be computed; or
- 1e-10 times ‖F‖, the field before projection (2|λ| for an eigenvalue), which bounds the multiplier's
  relative error. While Newton steps still gain quickly it goes on to 1e-10·σ‖x‖, with σ the smallest
  ‖X‖/‖step‖ seen, which bounds the error of x. A singular solution never gets there.

One stiff row or variable can raise both above everything else, so each variable and each entry of X must also
be small on its own scale.
"""

from __future__ import annotations

import math

import numpy as np

from . import accuracy, rounding
from .result import Status
from .rounding import EPSILON
from .run import Halt, Move, Run, Vector

# The relative accuracy that is asked of the whole, and of each entry.
_RELATIVE, _ENTRYWISE = 1e-10, 1e-7
# The rounding error of a sum of some dozen terms.
_FLOOR = 24 * EPSILON
# A variable's relative residual may be this many times that which is asked of all together.
_UNEVEN = 10
# Entries of x below this share of a typical one may be the tails of a localised solution, and count as that.
_TAILS = 1e-3
# Tails cannot be told from entries in small units, except by trying to improve them: for this many steps, or
# until one is this share of the point. Each aims at this share of what is unresolved.
_ATTEMPTS, _VAIN_STEP, _ATTEMPT_GAIN = 3, 1e-9, 1e-4
# A measured sensitivity serves until the residual or the length has changed by these factors.
_STALE_RESIDUAL, _STALE_LENGTH = 1e3, 2
# A step is idle unless it leaves this share of the best residual. After so many, rounding is suspected: if
# the step was this share of the point, the residual within this factor of the floor, or the cost unchanged.
_PROGRESS, _PATIENCE, _STIRRING, _NEAR_FLOOR = 0.25, 4, 1e-8, 1e3
# A run that makes no progress has settled within this factor of the floor, and entries within this error.
_SETTLED, _SETTLED_ENTRY = 4, 1e4 * EPSILON
# A step may be one of a divergent run if it is this share of the point and leaves this share of the residual.
_LONG_STEP, _SLIGHT_GAIN = 1e-2, 1e-3


class Stopping:
    def __init__(self, run: Run, tol: float | None) -> None:
        self.run, self.tol = run, tol
        self.halts_divergence = not run.is_bounded
        self._sensitivity = 0.0
        # The visit, residual and length at which the sensitivity was measured.
        self._measured = (-1, math.inf, math.inf)
        self._softest = math.inf
        self._best, self._idle = math.inf, 0
        # While some entries fail their own test: their norm, and the steps taken for their sake.
        self._unresolved, self._attempts = math.inf, 0
        self._last_step, self._last_cost = math.inf, math.nan

    @property
    def has_unresolved_entries(self) -> bool:
        return self._unresolved < math.inf

    def sensitivity(self, fresh: bool = False) -> float:
        run, (visit, residual, length) = self.run, self._measured
        is_near = (
            1 / _STALE_RESIDUAL < run.point.residual_norm / residual < _STALE_RESIDUAL
            and 1 / _STALE_LENGTH < run.length / length < _STALE_LENGTH
        )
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
            target = min(max(target, 1e-2 * _RELATIVE * scale), _ATTEMPT_GAIN * self._unresolved)
        elif self.tol < 1e-9 * point.residual_norm or self._idle > 1:
            target = max(target, 0.1 * self.floor())
        return min(0.5 * target, 0.25 * point.residual_norm)

    def _is_small(self) -> bool:
        residual = self.run.point.residual_norm
        return residual <= self.target() and residual <= self.target(fresh=True)

    def is_solution(self) -> bool:
        """The default test, without any allowance."""
        return self.run.point.residual_norm == 0 or (self._is_small() and not self._above_rounding())

    def is_converged(self) -> bool:
        run = self.run
        if run.point.residual_norm == 0 or run.dimension == 0:
            return True
        if not self._is_small():
            return False
        if self.tol is not None:
            return True
        accuracy.halt_if_swamped(run)
        self._unresolved = self._above_rounding() or math.inf
        if self.has_unresolved_entries:
            is_vain = self._attempts and self._last_step < _VAIN_STEP * run.length
            self._attempts += 1
            # Where the constraint adds up the entries' squares, they are all in one unit.
            has_one_unit = all(factor.is_bounded and factor.B is None for factor in run.factors)
            if not (has_one_unit or is_vain or self._attempts > _ATTEMPTS) or self._above_rounding(_TAILS):
                return False
        return accuracy.lost_digits(run) is None

    def _above_rounding(self, allowance: float = 0.0, internal: Vector | None = None) -> float:
        """The norm of those entries of X that are not small on their own scale, or on their variable's."""
        run, sizes = self.run, np.abs(self.run.point.field)
        scales = sizes
        for scales in rounding.entrywise_sensitivities(run):
            is_above = sizes > _ENTRYWISE * scales
            if not (is_above.any() or self._lagging(scales, internal)):
                return 0.0
        errors = np.zeros_like(scales)
        if internal is not None:
            errors += _SETTLED_ENTRY * internal
        if any(factor.is_constrained for factor in run.factors):
            errors += _FLOOR * rounding.spread(run, scales)
        is_above = sizes > _ENTRYWISE * scales + errors
        if allowance and is_above.any():
            *_, generous = rounding.entrywise_sensitivities(run, allowance)
            is_above &= ~(self._tails() & (sizes <= _ENTRYWISE * generous))
        for part in self._lagging(scales, internal):
            is_above[part] = True
        return float(np.linalg.norm(sizes[is_above]))

    def _tails(self) -> Vector:
        sizes = np.abs(self.run.point.x)
        return np.concatenate([sizes[part] <= _TAILS * rounding.typical(sizes[part]) for part in self.run.parts])

    def _lagging(self, scales: Vector, internal: Vector | None) -> list[slice]:
        """The variables of a product that owe a small total to the units of the others."""
        run, norm = self.run, np.linalg.norm
        if len(run.parts) == 1 or not self._sensitivity:
            return []
        share = _UNEVEN * max(self.floor() / self._sensitivity, self.target() / self._sensitivity)
        return [
            part
            for part in run.parts
            if norm(run.point.field[part])
            > share * norm(scales[part]) + (0 if internal is None else _FLOOR * norm(internal[part]))
        ]

    def record(self, move: Move, previous_residual: float) -> None:
        """After each step. Halts a run that diverges, or that only stirs rounding errors."""
        run, residual, cost = self.run, self.run.point.residual_norm, self.run.fun()
        is_level = abs(cost - self._last_cost) <= _FLOOR * abs(cost)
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
            is_level or move.step_norm < _STIRRING * run.length or residual < _NEAR_FLOOR * self.floor()
        ):
            self.halt_if_at_noise()

    def _is_running(self, move: Move) -> bool:
        # The length of a product says nothing about any one of its variables.
        is_far = len(self.run.factors) > 1 or move.step_norm > _LONG_STEP * self.run.length
        return is_far and self.run.has_escaped()

    def halt_if_at_noise(self) -> None:
        """For a run that makes no progress: ends it if that is because X is all rounding error."""
        run = self.run
        residual, internal = run.point.residual_norm, rounding.internal_sensitivity(run)
        if residual > max(_SETTLED * self.floor(fresh=True), _FLOOR * float(np.linalg.norm(internal))):
            return
        accuracy.halt_if_swamped(run)
        if self._above_rounding(_TAILS, internal):
            return
        if self.tol is None:
            raise accuracy.lost_digits(run) or Halt(Status.CONVERGED)
        if residual <= self.tol:
            raise Halt(Status.CONVERGED)
        raise Halt(
            Status.STEP_TOO_SMALL,
            f"tol={self.tol:g} is below the rounding error of the field, and the residual stays at "
            f"{residual:.1e}. Raise tol, or leave it out.",
        )
