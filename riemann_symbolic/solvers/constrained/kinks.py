"""Steps for a cost whose curvature jumps, as it does where an inequality becomes active.

The model knows nothing of the kinks ahead. If they are stiff, a line search stops at the first few, and the
run creeps. Whole Newton steps, whatever they cost at first, change the active set everywhere at once.
"""

from __future__ import annotations

import dataclasses

from ...linear.cg import Descent
from ..globalization.acceptance import Acceptance, Accepted
from ..globalization.radius import Radius
from ..globalization.trust_region import TrustRegion
from ..options import Options
from ..state import Move, Snapshot, State
from ..verdict.stopping import Stopping

# A line search ends at this share of the first slope, or after so many more points.
_LEVEL, _MOST_POINTS = 0.1, 12
# It looks for a rising slope by this factor at a time, and cuts at least this share off a bracket.
_STRETCH, _LEAST_CUT = 3.0, 0.3
# A step creeps below this share of its length. After so many a leap is tried, and this many times as many
# must pass after each that fails.
_CREEPING, _FIRST_WAIT, _LONGER = 0.1, 5, 4
# A leap has so many steps to get below where it began. To see which constraints pull the wrong way, their
# solves leave only this share of the gradient that it began with.
_LEAP_STEPS, _LEAP_ACCURACY = 10, 0.03


class Patience:
    """When to leap. It outlasts the subproblems, since leaps suit a problem or do not."""

    def __init__(self) -> None:
        self._wait = self._left = _FIRST_WAIT

    def has_run_out(self) -> bool:
        """After a step that crept."""
        self._left -= 1
        return self._left <= 0

    def disappoint(self) -> None:
        self._wait = self._left = _LONGER * self._wait


class _LastingRadius(Radius):
    """A convex model fails where inequalities become active. The next one knows them, and deserves as much
    trust. A shorter radius would turn Newton's direction towards the gradient."""

    def hear(self, descent: Descent, accepted: Accepted) -> None:
        if descent.ending == "negative curvature" or accepted.is_blocked:
            super().hear(descent, accepted)
        elif accepted.alpha == 1:
            super().hear(descent, accepted._replace(ratio=1.0))


class _ToTheMinimum(Acceptance):
    """A step that is merely shortened may end before the kink, which the next model then misses again."""

    has_met_kink = False

    def search(self, descent: Descent, ridge: float) -> Accepted:
        accepted, longest = super().search(descent, ridge), self.longest(descent)
        is_convex = descent.ending != "negative curvature"
        self.has_met_kink = is_convex and accepted.alpha < longest and not accepted.is_blocked
        if not self.has_met_kink:
            return accepted
        return accepted._replace(alpha=self._minimum(descent.slope, accepted.alpha, longest))

    def _minimum(self, first_slope: float, alpha: float, longest: float) -> float:
        state = self.state
        best, lowest = alpha, state.trial.cost
        falling, rising = (0.0, first_slope), None
        for _ in range(_MOST_POINTS):
            slope = state.space.dot(state.trial.field, self.step)
            if state.trial.cost <= lowest:
                if abs(slope) < -_LEVEL * first_slope:
                    return alpha
                best, lowest = alpha, state.trial.cost
            falling, rising = ((alpha, slope), rising) if slope < 0 else (falling, (alpha, slope))
            if rising is not None:
                share = min(max(falling[1] / (falling[1] - rising[1]), _LEAST_CUT), 1 - _LEAST_CUT)
                alpha = falling[0] + share * (rising[0] - falling[0])
            elif alpha < longest:
                alpha = min(longest, _STRETCH * alpha)
            else:
                break
            if not state.try_step(self.step, alpha):
                break
        state.try_step(self.step, best)
        return best


class AcrossKinks(TrustRegion):
    """During a leap, `anchor` is where the line search would have gone."""

    acceptance: _ToTheMinimum

    def __init__(self, state: State, stopping: Stopping, options: Options, patience: Patience) -> None:
        super().__init__(state, stopping, options, is_random_start=False)
        self.radius = _LastingRadius(state, self.quadratic.norm)
        # Without variable projection, since its search must stay on one line.
        self.acceptance = _ToTheMinimum(state, stopping, self.quadratic.step)
        self.anchor: Snapshot | None = None
        self._patience, self._steps_left = patience, 0

    def advance(self) -> Move:
        if self.anchor is not None:
            return self._leap_on(self.anchor)
        move = super().advance()
        creeps = self.acceptance.has_met_kink and move.step_length < _CREEPING
        return self._leap(move) if creeps and self._patience.has_run_out() else move

    def _leap(self, move: Move) -> Move:
        state, step = self.state, self.quadratic.step
        residual = min(state.point.residual_norm, state.trial.residual_norm)
        anchor = Snapshot(
            state.trial.x.copy(), state.trial.cost, residual, state.length, state.trial.residual_norm
        )
        if not state.try_step(step, 1.0):
            self._give_up(anchor)
            return move
        self.anchor, self._steps_left = anchor, _LEAP_STEPS
        return dataclasses.replace(move, step_length=1.0, step_norm=move.step_norm / move.step_length)

    def _leap_on(self, anchor: Snapshot) -> Move:
        state, quadratic = self.state, self.quadratic
        goal = _LEAP_ACCURACY * min(anchor.residual_norm, state.point.residual_norm)
        descent = quadratic.descend(goal, self.radius.length, 0.0, may_stop_early=False)
        self._steps_left -= 1
        is_finite = state.try_step(quadratic.step, 1.0)
        if is_finite and state.trial.cost < anchor.fun:
            self.anchor = None
        elif not (is_finite and self._steps_left and descent.ending in ("solved", "boundary")):
            self._give_up(anchor)
        return quadratic.move("newton", 1.0, descent)

    def _give_up(self, anchor: Snapshot) -> None:
        self.state.trial.x[:], self.anchor = anchor.x, None
        self.state.try_point()
        self._patience.disappoint()
