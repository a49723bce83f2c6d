"""Steps along the judge's Newton correction, from a point whose residual is already near rounding."""

from __future__ import annotations

import math

from ..state import Move, State
from ..verdict.iterative import NEGLIGIBLE
from ..verdict.rounding import DRAWS
from ..verdict.verdict import Verdict

# Near a minimum the cost drowns in rounding before its slope does, so a step is accepted by the approximate
# Wolfe condition, with its authors' constant (Hager and Zhang, 2005).
_DECREASE = 0.1
_HALVINGS = 60
# A run ends after so many corrections in a row that have neither halved nor lowered the cost.
_PATIENCE = 20


class Contraction:
    """Whether the corrections are getting anywhere."""

    def __init__(self, state: State, minimizes: bool) -> None:
        self.state, self._minimizes = state, minimizes
        self.failures, self._record = 0, (math.inf, math.inf, 0.0)

    def is_noise(self, verdict: Verdict) -> bool:
        """Samples miss errors that many rows share. Negligible corrections that do not contract are such."""
        # A weaker preconditioner may be what keeps them from contracting.
        is_reliable = verdict.solve is not None and verdict.solve.preconditioner in ("direct", "amg", "gamg")
        return (
            is_reliable
            and verdict.correction is not None
            and verdict.error <= NEGLIGIBLE
            and self.failures >= DRAWS
        )

    def has_ended(self, verdict: Verdict) -> bool:
        assert verdict.correction is not None
        state, (least, cost, length) = self.state, self._record
        size = math.sqrt(state.space.dot(verdict.correction, verdict.correction))
        # Near a saddle at the origin the cost is level, and the way out shows in the point's growth.
        is_descending = state.point.cost < cost - verdict.cost_noise or state.length > 2 * length
        if size < least / 2 or (self._minimizes and is_descending):
            self.failures, self._record = 0, (size, state.point.cost, state.length)
        else:
            self.failures += 1
        return self.failures > _PATIENCE


def whole_correction(state: State, verdict: Verdict) -> Move | None:
    """Iterative refinement. The residual's norm cannot judge such a step, and the next verdict does."""
    assert verdict.correction is not None
    alpha = min(1.0, state.longest_fraction(verdict.correction))
    return _move(state, verdict, alpha) if state.try_step(verdict.correction, alpha) else None


def descent_along_correction(state: State, verdict: Verdict) -> Move | None:
    assert verdict.correction is not None
    step, point, trial = verdict.correction, state.point, state.trial
    slope, alpha = state.space.dot(point.field, step), min(1.0, state.longest_fraction(step))
    for _ in range(_HALVINGS if slope < 0 else 0):
        if state.try_step(step, alpha):
            decrease, wanted = point.cost - trial.cost, -_DECREASE * alpha * slope
            if decrease > max(wanted, verdict.cost_noise) or (
                decrease >= -verdict.cost_noise
                and state.space.dot(trial.field, step) <= (2 * _DECREASE - 1) * slope
            ):
                return _move(state, verdict, alpha)
        alpha /= 2
    return None


def _move(state: State, verdict: Verdict, alpha: float) -> Move:
    assert verdict.correction is not None
    length = math.sqrt(state.space.dot(verdict.correction, verdict.correction))
    return Move("newton", alpha, alpha * length, *verdict.solve or (0, "lapack", None))
