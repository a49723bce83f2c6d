"""The quadratic model of the cost, and how accurately it deserves to be solved."""

from __future__ import annotations

import math

from ...linear.cg import Accuracy, Descent, truncated_cg
from ...linear.krylov import NotDefinite, Vector
from ...preconditioning.control import Preconditioning
from ...preconditioning.interface import Need
from ..options import Options
from ..run import Move, Run

# Every solve leaves at most this share of the gradient, however poor the model.
_LOOSEST = 0.3
# A solve aims this far below the error that the model is expected to have.
_MARGIN = 0.7
# Rounding delays conjugate gradients, but rarely beyond this many times the dimension.
_DELAY, MOST_ITERATIONS = 4, 100_000


class Quadratic:
    """Leaves each solution in `step`."""

    def __init__(self, run: Run, options: Options) -> None:
        self.run, self.step, self._residual = run, run.space.take(), run.space.take()
        self._preconditioning = Preconditioning(
            run, options.preconditioner, Need(definite=True), may_start_at_once=True
        )
        # The model's error in the gradient, per unit of a step's curvature.
        self._nonlinearity: float | None = None

    def descend(self, goal: float, radius: float) -> Descent:
        """`goal` is a residual below which no solve need go."""
        run = self.run
        if self._nonlinearity is None:
            self._nonlinearity = 1 / run.length
        accuracy = Accuracy(goal, _LOOSEST * run.point.residual_norm, self._nonlinearity)
        limit = min(_DELAY * run.dimension + 10, MOST_ITERATIONS)
        descent = self.solve(run.point.field, accuracy, radius, limit)
        self._preconditioning.after_solve(max(descent.iterations, 1), -descent.slope - descent.curvature / 2)
        return descent

    def solve(
        self,
        gradient: Vector,
        accuracy: Accuracy,
        radius: float,
        limit: int,
        shift: float = 0.0,
        phase: str = "linear solves",
    ) -> Descent:
        run, preconditioning = self.run, self._preconditioning
        while True:
            preconditioning.before_solve(2 * accuracy.floor)
            try:
                with run.clock(phase):
                    return truncated_cg(
                        run.point.product,
                        gradient,
                        self.step,
                        self._residual,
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

    def learn(self, descent: Descent) -> None:
        """After a full step: what the model missed of the new gradient tells the next solve when to stop."""
        run = self.run
        missed = math.sqrt(run.space.combine(self._residual, 1.0, run.trial.field, -1.0, self._residual))
        self._nonlinearity = _MARGIN * missed / descent.curvature

    def move(self, kind: str, alpha: float, descent: Descent) -> Move:
        return Move(
            kind, alpha, alpha * descent.length, descent.iterations, "cg", self._preconditioning.applied
        )
