"""The default method for a zero: inexact Newton steps while they are good, else Levenberg–Marquardt's.

No fixed angle test suits every condition number, so a Newton direction is judged by the step that it earns.
The gradient, the published safeguard, crawls near a singular zero; the damped step does not.
"""

from __future__ import annotations

import math

from ...results.result import Status
from .. import tuning
from ..directions.newton_krylov import Direction, Directions
from ..monitor import Stalled
from ..options import Options
from ..state import Move, State
from ..verdict.rounding import FLOOR
from ..verdict.tolerance import Tolerance
from .acceptance import GOOD, POOR
from .line_search import SMALLEST_STEP, LineSearch
from .watchdog import Watchdog

# Eisenstat and Walker's second forcing term, γ·(‖X‖/‖X₋‖)²: their γ, and its bound.
_GAMMA, _LOOSEST = 0.9, 0.1
# Newton's direction is trusted down to this multiple.
_SHORTEST = 1 / 8
# A solve or a step that leaves more than this share of the residual is slow.
_SLOW = 0.7
# The forcing term of a step that φ cannot check: the watchdog's, or one this many times the point's length.
_ACCURATE, _HUGE = 1e-3, 1e4
# Fan's factor on the damping λ, up after a poor step and down after a good one.
_DAMPING_FACTOR = 4.0
# Random jumps from stationary points.
_RESTARTS = 3


class Safeguarded(LineSearch):
    def __init__(self, state: State, tolerance: Tolerance, directions: Directions, options: Options) -> None:
        super().__init__(state, tolerance, directions, options)
        self._theta, self._forcing, self._watchdog = options.theta or 0.0, _LOOSEST, Watchdog()
        # λ, in units of (‖X‖/extent)². Damping by ‖X‖² is Yamashita and Fukushima's.
        self._damping, self._restarts = 1.0, 0
        # In flat space, a strong nonlinearity calls for a few short steps, each longer than the last. Steps
        # towards a singular point get shorter instead.
        self._least_fraction = SMALLEST_STEP

    def advance(self) -> Move:
        state, before = self.state, self.directions.iterations
        move = self._look_ahead() if self._watchdog.is_due else None
        move = move or self._newton_step() or self._damped_step()
        move.inner_iterations = self.directions.iterations - before
        ratio = min(state.trial.residual_norm / state.point.residual_norm, 1.0)
        # A step that only the manifold's cap has shortened is as good as one can be.
        is_slow = ratio > _SLOW and not (
            move.direction == "newton" and move.step_length == self._longest() < 1
        )
        self._watchdog.poor_steps = self._watchdog.poor_steps + 1 if is_slow else 0
        self._forcing = min(_LOOSEST, _GAMMA * ratio**2)
        return move

    def _longest(self) -> float:
        return min(1.0, self.state.longest_fraction(self.directions.step))

    def _newton(self, forcing: float) -> Direction | None:
        goal = self.tolerance.inner_target()
        least = max(goal / self.state.point.residual_norm, FLOOR)
        direction, accurate = self.directions.newton(max(forcing, least), goal), max(_ACCURATE, least)
        is_huge = direction.length > _HUGE * self.state.extent
        # It may be the null vector of an equation that has no solution.
        if is_huge and direction.relative_residual > accurate and tuning.paths.huge_step_check:
            return self._newton(accurate) if direction.relative_residual <= forcing else None
        return direction if direction.relative_residual < _SLOW else None

    def _newton_step(self) -> Move | None:
        state, direction = self.state, self._newton(self._forcing)
        if direction is None or (self._theta and not self._passes_angle_test(direction, self._theta)):
            return None
        longest = self._longest()
        # On a compact manifold a step that had to be cut far back is a sign of a singular system.
        last = min(longest, _SHORTEST) if state.is_bounded else longest * self._least_fraction
        if (alpha := self._armijo(direction, longest, last)) is None:
            return None
        is_short = alpha < _SHORTEST * longest
        if is_short and not tuning.paths.short_newton_steps:
            return None
        self._least_fraction = min(2 * alpha / longest, _SHORTEST) if is_short else SMALLEST_STEP
        return self._move(direction, alpha)

    def _look_ahead(self) -> Move | None:
        state, goal, moves = self.state, _SLOW * self.state.point.residual_norm, []

        def whole_step() -> bool:
            if (direction := self._newton(_ACCURATE)) is None:
                return False
            moves.append(self._move(direction._replace(kind="look-ahead"), self._longest()))
            return state.try_step(self.directions.step, moves[-1].step_length)

        is_kept = self._watchdog.succeeds(state, whole_step, lambda: state.trial.residual_norm < goal)
        return moves[-1] if is_kept else None

    def _damped(self) -> tuple[Direction, float]:
        """With the relative decrease of φ that it promises."""
        unit = self.state.point.residual_norm / self.state.extent
        direction = self.directions.levenberg_marquardt(math.sqrt(self._damping) * unit)
        return direction, 1 - direction.relative_residual**2

    def _damped_step(self) -> Move:
        state, residual = self.state, self.state.point.residual_norm
        direction, promised = self._damped()
        if not promised > FLOOR and not state.is_bounded and tuning.paths.damping_rescaling:
            # The zero may lie at a far larger scale than the start. The slope of ‖X‖ tells how far.
            slope = self.directions.merit_gradient()[1] / residual
            if 0 < (damping := (slope * state.extent / residual) ** 2) < self._damping:
                self._damping = damping
                direction, promised = self._damped()
        longest = self._longest()
        if not (promised > FLOOR and (alpha := self._armijo(direction, longest, SMALLEST_STEP * longest))):
            raise self._stuck()
        ratio = (1 - (state.trial.residual_norm / residual) ** 2) / promised
        if alpha < 1 or ratio < POOR:
            self._damping *= _DAMPING_FACTOR / alpha
        elif ratio > GOOD:
            self._damping /= _DAMPING_FACTOR
        return self._move(direction, alpha)

    def recover(self, stall: Stalled) -> Move:
        """A minimum of φ that is no zero says nothing about the rest of the manifold: jump, a few times."""
        state = self.state
        if self._restarts < _RESTARTS and stall.status is Status.STATIONARY and tuning.paths.random_restarts:
            self._restarts, self._damping = self._restarts + 1, 1.0
            step = state.random_tangent(self.directions.step)
            length = min(self._restarts * state.extent, state.longest_fraction(step))
            if state.try_step(step, length):
                return Move("escape", 1.0, length, 0, "none", None)
        raise stall
