"""Steps for a cost whose curvature jumps, as it does where an inequality becomes active.

The model knows nothing of the kinks ahead. If they are stiff, a line search stops at the first few, and the
run creeps. Whole Newton steps, whatever they cost at first, change the active set everywhere at once.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ...linear.cg import Descent
from ..globalization.acceptance import Acceptance, Accepted
from ..globalization.radius import Radius
from ..globalization.trust_region import TrustRegion
from ..globalization.watchdog import Watchdog
from ..options import Options
from ..state import Move, State
from ..verdict.tolerance import Tolerance
from .parameters import INEXACT

# A line search ends at this share of the first slope, by the strong Wolfe condition, or after so many points.
_LEVEL, _MOST_POINTS = 0.1, 12


class _LastingRadius(Radius):
    """A convex model fails where inequalities become active. The next one knows them, and deserves as much
    trust. A shorter radius would turn Newton's direction towards the gradient."""

    def update(self, descent: Descent, accepted: Accepted) -> None:
        if descent.ending == "negative curvature" or accepted.is_blocked:
            super().update(descent, accepted)
        elif accepted.alpha == 1:
            super().update(descent, accepted._replace(ratio=1.0))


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
        falling, rising = 0.0, math.inf
        for _ in range(_MOST_POINTS):
            slope = state.space.dot(state.trial.field, self.step)
            if state.trial.cost <= lowest:
                if abs(slope) < -_LEVEL * first_slope:
                    return alpha
                best, lowest = alpha, state.trial.cost
            falling, rising = (alpha, rising) if slope < 0 else (falling, alpha)
            alpha = min((falling + rising) / 2, longest)
            if falling == longest or not state.try_step(self.step, alpha):
                break
        state.try_step(self.step, best)
        return best


class AcrossKinks(TrustRegion):
    acceptance: _ToTheMinimum

    def __init__(self, state: State, tolerance: Tolerance, options: Options, watchdog: Watchdog) -> None:
        super().__init__(state, tolerance, options, is_random_start=False)
        self.radius = _LastingRadius(state, self.quadratic.norm)
        # Without variable projection, since its search must stay on one line.
        self.acceptance = _ToTheMinimum(state, tolerance, self.quadratic.step)
        self._watchdog = watchdog

    def advance(self) -> Move:
        move = super().advance()
        self._watchdog.poor_steps += self.acceptance.has_met_kink
        return self._look_ahead(move) if self._watchdog.is_due else move

    def _look_ahead(self, move: Move) -> Move:
        state, quadratic, origin = self.state, self.quadratic, self.state.visits
        short, cost = state.trial.x.copy(), state.trial.cost
        residual = min(state.point.residual_norm, state.trial.residual_norm)

        def whole_step() -> bool:
            if state.visits != origin:
                goal = INEXACT * min(residual, state.point.residual_norm)
                descent = quadratic.descend(goal, self.radius.length, 0.0, may_stop_early=False)
                move.inner_iterations += descent.iterations
                if descent.ending not in ("solved", "boundary"):
                    return False
            return state.try_step(quadratic.step, 1.0)

        if self._watchdog.succeeds(state, whole_step, lambda: state.trial.cost < cost):
            length = float(np.linalg.norm(state.trial.x - state.point.x))
            return dataclasses.replace(move, direction="look-ahead", step_length=1.0, step_norm=length)
        state.trial.x[:] = short
        state.try_point()
        return move
