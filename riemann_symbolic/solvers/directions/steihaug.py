"""Steps for the quadratic model of a cost, by the truncated conjugate gradients of Steihaug and Toint."""

from __future__ import annotations

import math

from ...linear.cg import Accuracy, Descent, Stretch, truncated_cg
from ...linear.krylov import NotDefinite, Preconditioner, Vector, Watcher
from ...preconditioning.control import Preconditioning
from ...preconditioning.interface import Need
from ..options import Options
from ..state import Move, State
from ..verdict.correction import Depth, Solve
from ..verdict.rounding import FLOOR, draw
from .norm import StepNorm
from .watching import watch_for

# Every solve leaves at most this share of the gradient, however poor the model.
_LOOSEST = 0.3
# A solve aims this far below the error that the model is expected to have.
_MARGIN = 0.7
# A shifted step of this share of the radius owes its length mostly to the shift.
_HELD_BACK = 0.5
# A shift that leaves negative curvature is raised to this many times what would have cancelled it.
_RAISE = 2.0
# Rounding delays conjugate gradients, but rarely beyond this many times the dimension.
_DELAY, MOST_ITERATIONS = 4, 100_000
# A solve has isolated the flat directions once what is left has this share of their energy.
_ISOLATED = 1e-4


def flat_shift(state: State, field: Vector, precondition: Preconditioner | None) -> float:
    """The curvature that rounding can give a symmetry, in the rows where the correction lies."""
    with state.space.borrow(2) as (direction, image):
        image[:] = field
        if precondition is not None:
            precondition(field, image)
        image *= draw(state, 0)
        state.point.product(state.point.project(image, direction), image)
        return FLOOR * math.sqrt(
            state.space.dot(image, image) / (state.space.dot(direction, direction) or 1.0)
        )


def corrected(
    state: State,
    field: Vector,
    out: Vector,
    depth: Depth,
    shift: float,
    watch: Watcher,
    precondition: Preconditioner | None,
) -> Descent:
    with state.space.borrow(1) as (residual,):
        return truncated_cg(
            state.point.product,
            field,
            out,
            residual,
            state.space,
            Accuracy(depth.target),
            max_iterations=MOST_ITERATIONS,
            watch=watch,
            shift=shift,
            precondition=precondition,
        )


class Quadratic:
    """Leaves each solution in `step`."""

    def __init__(self, state: State, options: Options) -> None:
        self.state, self.step, self._residual = state, state.space.take(), state.space.take()
        self.preconditioning = Preconditioning(
            state, options.preconditioner, Need(definite=True), may_start_at_once=True
        )
        state.carry(self.preconditioning)
        self.norm, self._shift = StepNorm(state), 0.0
        # The model's error in the gradient, per unit of a step's curvature.
        self._nonlinearity: float | None = None
        # Whether the last correction met negative curvature.
        self.is_indefinite = False

    @property
    def is_by_rows(self) -> bool:
        return self.preconditioning.wants_shift

    def descend(self, goal: float, radius: float, ridge: float, may_stop_early: bool = True) -> Descent:
        """For the cost plus ½·ridge·‖x‖². `goal` is a residual below which no solve need go."""
        state = self.state
        if self._nonlinearity is None:
            self._nonlinearity = 1 / state.length
        # The ridge moves after each step, so its model deserves no more than the loosest solve.
        goal = max(goal, _LOOSEST * state.point.residual_norm) if ridge else goal
        accuracy = Accuracy(goal, may_stop_early * _LOOSEST * state.point.residual_norm, self._nonlinearity)
        limit = min(_DELAY * state.dimension + 10, MOST_ITERATIONS)
        with state.space.borrow(1 if ridge else 0) as spare:
            if ridge:
                state.space.combine(spare[0], 1.0, state.point.field, ridge, state.point.x)
            shift = max(2 * ridge, state.point.residual_norm / radius) if ridge else 0.0
            gradient, spent = spare[0] if ridge else state.point.field, 0
            while True:
                descent = self.solve(gradient, accuracy, radius, limit, shift)
                spent += descent.iterations
                if not (self._shift and descent.ending == "negative curvature" and descent.iterations > 1):
                    break
                # Such a direction lies in a few rows, and following it would waste the step for all others.
                shift = _RAISE * (self._shift - min(descent.curvature / descent.length**2, 0.0))
            descent = descent._replace(iterations=spent)
        self.preconditioning.after_solve(max(descent.iterations, 1), -descent.slope - descent.curvature / 2)
        if not self._shift:
            return descent
        # The shift stands in for the radius, so a step that it has held back counts as one to the boundary.
        ending = (
            "boundary"
            if descent.ending == "solved" and (descent.reach or descent.length) > _HELD_BACK * radius
            else descent.ending
        )
        return descent._replace(
            ending=ending, curvature=descent.curvature - (self._shift - ridge) * descent.length**2
        )

    def solve(
        self,
        gradient: Vector,
        accuracy: Accuracy,
        radius: float,
        limit: int,
        shift: float = 0.0,
        phase: str = "linear solves",
    ) -> Descent:
        state, preconditioning = self.state, self.preconditioning
        while True:
            # This much keeps the solution of a convex model inside the radius.
            offered = shift or state.point.residual_norm / radius * (self.norm.unit / state.length)
            preconditioning.before_solve(2 * accuracy.floor, offered)
            self._shift = offered if preconditioning.wants_shift else shift
            # Away from a minimum the Hessian is indefinite along a symmetry. That leaves a residual where the
            # gauge is fixed, worth no energy. A solve that removed it would follow the symmetry.
            is_loose = preconditioning.fixes_gauge and preconditioning.is_fresh and accuracy.ceiling > 0
            negligible = _LOOSEST**2 if is_loose else 0.0
            if radius == math.inf and preconditioning.fixes_gauge and not preconditioning.is_modified:
                # Pivots have shown all curvature positive but that of the gauge, which the solve meets first.
                negligible = _ISOLATED
            try:
                with state.clock(phase):
                    compiled = state.point.compiled_product()
                    return truncated_cg(
                        state.point.product,
                        gradient,
                        self.step,
                        self._residual,
                        state.space,
                        # A shift leaves shift·step of the gradient anyway.
                        accuracy._replace(per_length=_MARGIN * self._shift) if self._shift else accuracy,
                        max_iterations=limit,
                        watch=preconditioning.watch,
                        radius=radius,
                        shift=self._shift,
                        precondition=preconditioning.apply,
                        metric=self.norm.metric if radius < math.inf else None,
                        stretch=compiled and Stretch(*compiled, preconditioning.unwatched, self._count),
                        negligible=negligible,
                    )
            except NotDefinite:
                preconditioning.reject()

    def error_bound(self) -> float:
        return math.inf

    def correct(self, field: Vector, out: Vector, depth: Depth) -> Solve | None:
        state, preconditioning = self.state, self.preconditioning
        shift, self.is_indefinite = 0.0, False
        # Off a solution a symmetry has some curvature, of either sign.
        blur = 2 * state.point.residual_norm / state.extent
        while True:
            preconditioning.before_solve(depth.target, shift or depth.norm / state.extent)
            try:
                shift = (
                    shift
                    or flat_shift(state, field, preconditioning.apply) + preconditioning.fixes_gauge * blur
                )
                descent = corrected(
                    state,
                    field,
                    out,
                    depth,
                    shift,
                    watch_for(state, depth, preconditioning),
                    preconditioning.apply,
                )
            except NotDefinite:
                preconditioning.reject()
                continue
            if descent.ending == "negative curvature":
                # Any more than that is left to the search for saddles.
                self.is_indefinite |= shift >= blur
                shift = max(_RAISE * (shift - descent.curvature), blur)
            elif descent.residual_norm <= depth.enough:
                state.hold_resting(out)
                return Solve(descent.iterations, "cg", preconditioning.applied)
            elif descent.ending != "cut short" or descent.iterations == MOST_ITERATIONS:
                return None

    def _count(self, products: int, lowest: float) -> None:
        self.state.point.products += products
        self.preconditioning.count_unwatched(products - 1, lowest)

    def learn(self, descent: Descent) -> None:
        """After a full step: what the model missed of the new gradient tells the next solve when to stop."""
        state = self.state
        missed = math.sqrt(state.space.combine(self._residual, 1.0, state.trial.field, -1.0, self._residual))
        if descent.curvature > 0:
            self._nonlinearity = _MARGIN * missed / descent.curvature

    def move(self, kind: str, alpha: float, descent: Descent) -> Move:
        return Move(
            kind, alpha, alpha * descent.length, descent.iterations, "cg", self.preconditioning.applied
        )
