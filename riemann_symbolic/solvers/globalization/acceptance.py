"""Which multiple of a step is taken. A rejected step is shortened, so that its Krylov work is kept."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...linear.cg import Descent
from ...linear.krylov import Vector
from ...results.result import Status
from .. import tuning
from ..monitor import Stalled
from ..state import State
from ..verdict.rounding import EPSILON
from ..verdict.tolerance import Tolerance
from .projection import Projection

# Bounds on the ratio of the true decrease to the model's, as in Nocedal and Wright's Algorithm 4.1. Their η
# is small here, since the radius answers a poor step.
POOR, GOOD, _ETA = 0.25, 0.75, 0.02
# Where geodesics are exponentials, no step changes an eigenvalue or an entry by more than e to this power.
_LONGEST_EXPONENT = 3.0
# The rounding error of a cost that is a long sum, relative to its terms.
_COST_NOISE = 1e3 * EPSILON
# Slopes are reliable over this share of the point.
_SHORT = 1e-2


class Accepted(NamedTuple):
    alpha: float
    # The decrease of the cost over that of the model.
    ratio: float
    # Whether a longer step left the cost's domain.
    is_blocked: bool


class Acceptance:
    def __init__(
        self, state: State, tolerance: Tolerance, step: Vector, projection: Projection | None = None
    ) -> None:
        self.state, self.tolerance, self.step, self.projection = state, tolerance, step, projection

    def search(self, descent: Descent, ridge: float) -> Accepted:
        """Leaves the accepted point in the run's trial point, or halts. The cost gets ½·ridge·‖x‖² added."""
        state, alpha, is_blocked = self.state, self.longest(descent), False
        # At the origin `length` is only a guess, and the shortest step counts.
        shortest = EPSILON * state.length if state.steps or state.layout.span.any(state.point.x) else 0.0
        while alpha * descent.length > shortest or (alpha == 1 and descent.length > 0):
            predicted = -alpha * (descent.slope + 0.5 * alpha * descent.curvature)
            is_finite = state.try_step(self.step, alpha)
            is_blocked |= not is_finite
            ratio = (
                self._decrease(descent, alpha, predicted, ridge) / predicted
                if is_finite and predicted
                else -1.0
            )
            noise = _COST_NOISE * abs(state.point.cost)
            if self.projection is not None and is_finite and not ridge and predicted > noise:
                ratio += self.projection.improve(noise, fell_short=ratio < GOOD) / predicted
            if ratio > _ETA:
                return Accepted(alpha, ratio, is_blocked)
            # The minimum of a parabola, but no deeper a cut than a poor step's.
            alpha *= max(POOR, 1 / (2 - ratio))
            state.check_time()
            if predicted < 1e-300:
                break
        is_finite = math.isfinite(state.trial.residual_norm + state.trial.cost)
        raise Stalled(Status.STEP_TOO_SMALL if is_finite else Status.NON_FINITE)

    def longest(self, descent: Descent) -> float:
        state = self.state
        if state.can_overshoot:
            return min(1.0, state.longest_fraction(self.step))
        if (
            state.binding.program.has_coordinates
            and descent.length > _LONGEST_EXPONENT
            and tuning.paths.exponent_cap
        ):
            return min(1.0, _LONGEST_EXPONENT * state.longest_fraction(self.step))
        return 1.0

    def _decrease(self, descent: Descent, alpha: float, predicted: float, ridge: float) -> float:
        state, length = self.state, alpha * descent.length
        decrease = state.point.cost - state.trial.cost
        if ridge:
            return decrease - ridge * (
                alpha * state.space.dot(state.point.x, self.step) + length * length / 2
            )
        if abs(decrease - predicted) < POOR * predicted:
            return decrease
        noise = _COST_NOISE * (abs(state.point.cost) + self.tolerance.sensitivity() * state.length)
        is_short = length < _SHORT * state.length or predicted < _COST_NOISE * abs(state.point.cost)
        is_drowned = max(predicted, abs(decrease)) < noise or (length / state.length) ** 2 < _COST_NOISE
        # As in Hager and Zhang's approximate Wolfe test, the slopes at both ends stand in for the costs.
        if is_short and is_drowned and tuning.paths.approximate_wolfe:
            return -0.5 * alpha * (descent.slope + state.space.dot(state.trial.field, self.step))
        return decrease
