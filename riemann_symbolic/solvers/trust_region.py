"""Steps that lower a cost: truncated conjugate gradients inside a trust region."""

from __future__ import annotations

import math
from typing import Any

from ..linear.cg import Accuracy, Descent, truncated_cg
from ..linear.krylov import NotDefinite, Vector
from .preconditioning import Preconditioning
from .result import Status
from .rounding import EPSILON
from .run import Halt, Move, Run
from .stopping import Stopping

_KINDS = {"boundary": "trust-region boundary", "negative curvature": "negative curvature"}
# Curvature above this fraction of the Hessian's size counts as zero, not as negative.
_FLAT = 500 * EPSILON
# On SPD matrices no step changes an eigenvalue by more than e to this power.
_LONGEST_EXPONENT = 3.0
_SEARCH_LIMIT = 100_000


class TrustRegion:
    def __init__(self, run: Run, stopping: Stopping, preconditioner: Any, is_random_start: bool) -> None:
        self.run, self.stopping = run, stopping
        self.preconditioning = Preconditioning(run, preconditioner, definite=True)
        self.preconditioning.prefer_sylvester()
        self.step = run.space.vector("step")
        self.used: str | None = None
        self.radius = math.nan
        self.nonlinearity = math.nan
        self.max_inner = min(4 * run.dimension + 10, 100_000)
        # A symmetric start can keep every iterate in a subspace with only a saddle; a random one cannot.
        self.is_generic = is_random_start
        self.lowest_plausible = -math.inf

    def _begin(self) -> None:
        run, point = self.run, self.run.point
        self.radius, self.nonlinearity = run.length, 1 / run.length
        self.lowest_plausible = point.cost - 1e120 * (
            abs(point.cost) + point.residual_norm * run.length or 1.0
        )

    def advance(self) -> Move:
        run, is_first = self.run, math.isnan(self.radius)
        if is_first:
            self._begin()
        residual = run.point.residual_norm
        accuracy = Accuracy(self.stopping.inner_target(), 0.3 * residual, self.nonlinearity)
        descent = self._solve(run.point.field, accuracy, self.radius, self.max_inner)
        self.preconditioning.after_solve(max(descent.iterations, 1), -descent.slope - descent.curvature / 2)
        if descent.length == 0:
            raise Halt(Status.NON_FINITE if descent.ending == "not finite" else Status.STEP_TOO_SMALL)
        is_stirred = is_first and not self.is_generic and self._stir(descent)
        alpha = self._search(descent)
        self.is_generic |= is_stirred and alpha > 1e-2
        if run.trial.cost < self.lowest_plausible:
            raise Halt(Status.UNBOUNDED)
        if descent.ending == "solved" and alpha == 1:
            # What the model missed of the new gradient tells the next solve when to stop.
            scratch = run.space.vector(1)
            missed = math.sqrt(run.space.combine(scratch, 1.0, run.trial.field, -1.0, run.space.vector(0)))
            self.nonlinearity = 0.7 * missed / descent.curvature
        return self._move(_KINDS.get(descent.ending, "newton"), alpha, descent)

    def _move(self, kind: str, alpha: float, descent: Descent) -> Move:
        return Move(kind, alpha, alpha * descent.length, descent.iterations, "cg", self.used)

    def _solve(
        self, gradient: Vector, accuracy: Accuracy, radius: float, limit: int, shift: float = 0.0
    ) -> Descent:
        run, preconditioning = self.run, self.preconditioning
        while True:
            preconditioning.before_solve(2 * accuracy.floor)
            self.used = preconditioning.active
            try:
                return truncated_cg(
                    run.point.product,
                    gradient,
                    self.step,
                    run.space,
                    accuracy,
                    max_iterations=limit,
                    watch=preconditioning.watch,
                    radius=radius,
                    shift=shift,
                    precondition=preconditioning.apply,
                )
            except NotDefinite:
                preconditioning.reject()

    def _stir(self, descent: Descent) -> bool:
        """A start that is as rough as noise loses nothing by a little more, which makes it generic."""
        run = self.run
        if descent.length < 0.1 * run.length or run.point.residual_norm < 0.2 * self.stopping.sensitivity():
            return False
        run.space.combine(
            self.step, 1.0, self.step, 0.01 * descent.length, run.random_tangent(run.space.vector(2))
        )
        return True

    def _search(self, descent: Descent) -> float:
        """Backtracks along a rejected step, so that its Krylov work is kept, and sets the next radius."""
        run, alpha, is_blocked = self.run, 1.0, False
        if run.can_overshoot:
            alpha = min(alpha, run.longest_fraction(self.step))
        elif run.binding.program.has_coordinates and descent.length > _LONGEST_EXPONENT:
            alpha = min(alpha, _LONGEST_EXPONENT * run.longest_fraction(self.step))
        while alpha * descent.length > EPSILON * run.length * 1e-2 or (alpha == 1 and descent.length > 0):
            predicted = -alpha * (descent.slope + 0.5 * alpha * descent.curvature)
            is_finite = run.try_step(self.step, alpha)
            is_blocked |= not is_finite
            ratio = self._decrease(descent, alpha, predicted) / predicted if is_finite and predicted else -1.0
            if ratio > 0.02:
                self._resize(descent, alpha, ratio, is_blocked)
                return alpha
            alpha *= min(0.5, max(0.2, 1 / (2 - ratio))) if ratio > -1e300 else 0.2
            run.check_time()
            if predicted < 1e-300:
                break
        self.stopping.halt_if_at_noise()
        raise Halt(
            Status.STEP_TOO_SMALL
            if math.isfinite(run.trial.residual_norm + run.trial.cost)
            else Status.NON_FINITE
        )

    def _resize(self, descent: Descent, alpha: float, ratio: float, is_blocked: bool) -> None:
        """At the edge of the cost's domain the radius grows: only Newton's own direction respects it."""
        length = alpha * descent.length
        if (alpha < 1 or ratio < 0.25) and not is_blocked:
            self.radius = length * (0.5 if ratio < 0.25 else 1.5)
        elif (ratio > 0.75 or is_blocked) and descent.ending in _KINDS:
            self.radius = 2.5 * descent.length
            if self.run.is_bounded or is_blocked:
                self.radius = min(self.radius, (2 if self.run.is_bounded else 1e3) * self.run.length)

    def _decrease(self, descent: Descent, alpha: float, predicted: float) -> float:
        run = self.run
        decrease = run.point.cost - run.trial.cost
        if abs(decrease - predicted) < 0.25 * predicted:
            return decrease
        noise = 1e3 * EPSILON * (abs(run.point.cost) + self.stopping.sensitivity() * run.length)
        is_short = alpha * descent.length < 1e-2 * run.length or predicted < 1e3 * EPSILON * abs(
            run.point.cost
        )
        # A short step whose gain drowns in the rounding of the cost is judged by its slopes at both ends.
        if is_short and (max(predicted, abs(decrease)) < noise or alpha * descent.length < 1e-7 * run.length):
            return -0.5 * alpha * (descent.slope + run.space.dot(run.trial.field, self.step))
        return decrease

    def leave_critical_point(self, has_moved: bool) -> Move | None:
        """At a point that passes the stopping test: a step along negative curvature, if there is any.

        CG on a random right side cannot shrink its component along negative curvature. So it either meets
        some, or reaches a residual that leaves no room for such a component.
        """
        run = self.run
        if (self.is_generic and has_moved) or run.dimension == 0:
            return None
        if math.isnan(self.radius):
            self._begin()
        size = max(self.stopping.sensitivity(fresh=True), run.point.ambient_norm) / run.length
        probe = run.random_tangent(run.space.vector("probe"))
        if size == 0:
            # The point may be the origin, where a relative change is none.
            run.point.product(probe, self.step)
            size = math.sqrt(run.space.dot(self.step, self.step))
        shift = _FLAT * size + 2 * run.point.residual_norm / run.length
        # A flat direction keeps the residual up. But once CG has isolated one, it has also amplified any
        # negative curvature still more.
        accuracy = Accuracy(0.01 / math.sqrt(run.dimension), flat=30 * shift)
        while True:
            descent = self._solve(probe, accuracy, math.inf, _SEARCH_LIMIT, shift)
            if descent.ending != "cut short" or descent.iterations == _SEARCH_LIMIT:
                break
        if descent.ending == "cut short":
            raise Halt(
                Status.MAX_ITERATIONS,
                "The gradient meets the tolerance, but the search for negative curvature did not finish, so "
                "this may be a saddle. Use a preconditioner, or rs.classify.",
            )
        if descent.ending != "negative curvature":
            return None
        slope = run.space.dot(run.point.field, self.step)
        run.space.combine(self.step, -math.copysign(1.0, slope), self.step)
        return self._follow(descent._replace(slope=-abs(slope), curvature=descent.curvature - shift))

    def _follow(self, descent: Descent) -> Move | None:
        run = self.run
        length = min(run.length, run.longest_fraction(self.step))
        noise = 10 * EPSILON * abs(run.point.cost)
        while (predicted := -0.5 * length**2 * descent.curvature) > noise and length > 1e-14 * run.length:
            if run.try_step(self.step, length) and run.point.cost - run.trial.cost > max(
                0.1 * predicted, noise
            ):
                self.radius = length
                return self._move("negative curvature", length, descent)
            length /= 2
        return None
