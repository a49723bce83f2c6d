"""Which multiple of a step is taken. A rejected step is shortened, so that its Krylov work is kept."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...linear.cg import Descent
from ...linear.krylov import Vector
from ...results.result import Status
from ..monitor import Stalled
from ..state import State
from ..verdict.rounding import EPSILON
from ..verdict.tolerance import Tolerance
from .projection import Projection

# The customary bounds on the ratio of the true decrease to the model's.
POOR, GOOD = 0.25, 0.75
# Any real decrease is kept, since the radius answers a poor one.
_LEAST_RATIO = 0.02
# A rejected step shrinks to the minimum of a parabola, but within these factors.
_DEEPEST_CUT, _LIGHTEST_CUT = 0.2, 0.5
# Where geodesics are exponentials, no step changes an eigenvalue or an entry by more than e to this power.
_LONGEST_EXPONENT = 3.0
# A step below this share of the point changes only its smallest entries.
_NEGLIGIBLE = 1e-2 * EPSILON
# A decrease within this share of the prediction is no accident of rounding.
_AGREEMENT = 0.25
# The rounding error of a cost that is a long sum, relative to its terms.
_COST_NOISE = 1e3 * EPSILON
# As shares of the point: steps over which slopes are reliable, and whose second-order gain rounding hides.
_SHORT, _TINY = 1e-2, 1e-7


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
        while alpha * descent.length > _NEGLIGIBLE * state.length or (alpha == 1 and descent.length > 0):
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
            if ratio > _LEAST_RATIO:
                return Accepted(alpha, ratio, is_blocked)
            alpha *= min(_LIGHTEST_CUT, max(_DEEPEST_CUT, 1 / (2 - ratio)))
            state.check_time()
            if predicted < 1e-300:
                break
        is_finite = math.isfinite(state.trial.residual_norm + state.trial.cost)
        raise Stalled(Status.STEP_TOO_SMALL if is_finite else Status.NON_FINITE)

    def longest(self, descent: Descent) -> float:
        state = self.state
        if state.can_overshoot:
            return min(1.0, state.longest_fraction(self.step))
        if state.binding.program.has_coordinates and descent.length > _LONGEST_EXPONENT:
            return min(1.0, _LONGEST_EXPONENT * state.longest_fraction(self.step))
        return 1.0

    def _decrease(self, descent: Descent, alpha: float, predicted: float, ridge: float) -> float:
        state, length = self.state, alpha * descent.length
        decrease = state.point.cost - state.trial.cost
        if ridge:
            return decrease - ridge * (
                alpha * state.space.dot(state.point.x, self.step) + length * length / 2
            )
        if abs(decrease - predicted) < _AGREEMENT * predicted:
            return decrease
        noise = _COST_NOISE * (abs(state.point.cost) + self.tolerance.sensitivity() * state.length)
        is_short = length < _SHORT * state.length or predicted < _COST_NOISE * abs(state.point.cost)
        # A short step whose gain drowns in the rounding of the cost is judged by its slopes at both ends.
        if is_short and (max(predicted, abs(decrease)) < noise or length < _TINY * state.length):
            return -0.5 * alpha * (descent.slope + state.space.dot(state.trial.field, self.step))
        return decrease
