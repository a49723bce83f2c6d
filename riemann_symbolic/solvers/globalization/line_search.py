"""Armijo's line search on the merit function φ = ½‖X‖², which all methods for a zero share."""

from __future__ import annotations

from ...results.result import Status
from ..directions.newton_krylov import Direction, Directions
from ..monitor import Stalled
from ..options import Options
from ..state import Move, State
from ..verdict.rounding import LIMIT
from ..verdict.tolerance import Tolerance
from ..verdict.verdict import Verdict
from .refinement import whole_correction
from .stepper import Stepper

# The least multiple of a direction, as in Bortoloti, Fernandes and Ferreira.
SMALLEST_STEP = 1e-10
# At a stationary point grad φ promises less than this share of the residual, over the point's extent.
_NO_PROMISE = 1e-3


class LineSearch(Stepper):
    def __init__(self, state: State, tolerance: Tolerance, directions: Directions, options: Options) -> None:
        self.state, self.tolerance, self.directions, self.sigma = state, tolerance, directions, options.sigma

    @property
    def equation(self) -> Directions:
        return self.directions

    def refine(self, verdict: Verdict) -> Move | None:
        return whole_correction(self.state, verdict)

    def _armijo(self, direction: Direction, first: float, last: float) -> float | None:
        """The largest α = first·2⁻ʲ, down to `last`, with φ(R(αv)) ≤ φ + σα⟨grad φ, v⟩."""
        state, alpha, residual = self.state, first, self.state.point.residual_norm
        while alpha >= last and direction.slope < 0:
            if state.try_step(self.directions.step, alpha):
                ratio = state.trial.residual_norm / residual
                if (ratio - 1) * (
                    ratio + 1
                ) <= 2 * self.sigma * alpha * direction.slope / residual / residual:
                    return alpha
            state.check_time()
            alpha /= 2
        return None

    def _passes_angle_test(self, direction: Direction, theta: float) -> bool:
        return direction.slope <= -theta * self.directions.merit_gradient()[1] * direction.length

    def _move(self, direction: Direction, alpha: float) -> Move:
        d = direction
        return Move(d.kind, alpha, alpha * d.length, d.iterations, d.solver, d.preconditioner)

    def _is_stationary(self) -> bool:
        """Whether grad φ promises no real decrease over any reasonable distance."""
        state, gradient = self.state, self.directions.merit_gradient()[1]
        residual = state.point.residual_norm
        negligible = max(_NO_PROMISE * residual, LIMIT * self.tolerance.sensitivity())
        return gradient * state.extent <= residual * negligible

    def _stuck(self) -> Stalled:
        return Stalled(Status.STATIONARY if self._is_stationary() else Status.STEP_TOO_SMALL)
