"""Algorithms 1 to 3 of Bortoloti, Fernandes and Ferreira: "newton", "damped" and "modified"."""

from __future__ import annotations

from ...results.result import Status
from ..directions.newton_krylov import Directions
from ..monitor import Halt, Stalled
from ..options import Options
from ..state import Move, State
from ..verdict.rounding import TIGHT
from ..verdict.tolerance import Tolerance
from .line_search import SMALLEST_STEP, LineSearch

# The default angle test of Algorithm 3.
_THETA = 1e-3
# The algorithms assume an exact solve. A Newton equation whose relative residual stays above this has none.
_NO_SOLUTION = 1e-3


class Published(LineSearch):
    solves_inexactly = False

    def __init__(self, state: State, tolerance: Tolerance, directions: Directions, options: Options) -> None:
        super().__init__(state, tolerance, directions, options)
        theta = _THETA if options.theta is None else options.theta
        self.method, self.theta = options.method, theta if options.method == "modified" else 0.0

    def advance(self) -> Move:
        state, goal = self.state, self.tolerance.inner_target()
        forcing = max(TIGHT, min(0.1 * goal / state.point.residual_norm, 0.1 * _NO_SOLUTION))
        direction = self.directions.newton(forcing, goal)
        is_solved = direction.relative_residual <= _NO_SOLUTION
        if self.method == "newton":
            if not is_solved:
                # Ends the run as NON_FINITE if the derivative is at fault.
                self.directions.merit_gradient()
                raise Stalled(Status.SINGULAR)
            if not state.try_step(self.directions.step, 1.0):
                raise Halt(Status.NON_FINITE)
            return self._move(direction, 1.0)
        if not is_solved or (self.theta and not self._passes_angle_test(direction, self.theta)):
            direction = self.directions.steepest(direction.iterations)
        if (alpha := self._armijo(direction, 1.0, SMALLEST_STEP)) is None:
            raise self._stuck()
        return self._move(direction, alpha)
