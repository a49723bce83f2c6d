"""Minimises the violation alone: to begin near the feasible set, and to tell whether there is one."""

from __future__ import annotations

import math

import numpy as np

from ...results.result import Status
from ...runtime.constraints import Blocks
from ..monitor import Halt
from ..verdict.rounding import FLOOR, TIGHT
from .parameters import MOST_STEPS, NEAR, PATIENCE, PROGRESS
from .scaling import VANISHING, Scaling, rounding_terms
from .subproblems import Ending, Steps, Subproblems

# These end the whole run, in whichever subproblem they arise.
FATAL = (Status.MAX_ITERATIONS, Status.MAX_TIME, Status.STOPPED, Status.INTERRUPTED)


class Ended(Halt):
    """At a point that has no multipliers."""

    def __init__(self, x: Blocks, status: Status, message: str | None = None) -> None:
        super().__init__(status, message)
        self.x = x


class Feasibility:
    """Each `share` is the distance to the feasible set that is asked for, over the point's length."""

    def __init__(self, subproblems: Subproblems, is_convex: bool) -> None:
        self.subproblems, self._restarts = subproblems, 0 if is_convex else PATIENCE

    def reached(self, start: Blocks, share: float) -> Steps[Blocks | None]:
        x, status = yield from self._approach(start, share)
        return x if self._is_usable(x, status) else None

    def near(self, start: Blocks, share: float) -> Steps[Blocks]:
        """Where to begin. The search knows nothing of the cost's domain, so that may be the start itself."""
        x, status = yield from self._approach(start, share)
        if status is Status.INFEASIBLE:
            return (yield from self._elsewhere(x, share))
        return x if self._is_usable(x, status) else start

    def confirm(self, start: Blocks, share: float) -> Steps[Blocks | None]:
        """None unless the start leads to a minimum of the violation that is no zero; then another start."""
        x, status = yield from self._approach(start, share)
        return (yield from self._elsewhere(x, share)) if status is Status.INFEASIBLE else None

    def _is_usable(self, x: Blocks, status: Status) -> bool:
        return status is Status.CONVERGED and math.isfinite(self.subproblems.constraints.cost(x))

    def _elsewhere(self, stuck: Blocks, share: float) -> Steps[Blocks]:
        while self._restarts:
            self._restarts -= 1
            if (x := (yield from self.reached(self.subproblems.random_point(), share))) is not None:
                return x
        raise Ended(stuck, Status.INFEASIBLE)

    def _approach(self, x: Blocks, share: float) -> Steps[tuple[Blocks, Status]]:
        subproblems = self.subproblems
        scaling = Scaling(subproblems.constraints, subproblems.variables, subproblems.rng)
        scaling.measure(x)
        # The feasible set may be the origin, which no relative distance reaches.
        shortest, last_step = VANISHING * scaling.length, len(subproblems.monitor.history) + MOST_STEPS
        while (distance := scaling.violation(x)) > share * max(scaling.length, shortest):
            ending = yield from self._descend(
                scaling, x, max(NEAR * distance, share * scaling.length / 2), last_step
            )
            x = ending.x
            is_undecided = ending.status is Status.MAX_ITERATIONS and not subproblems.monitor.is_out_of_steps
            if ending.status in FATAL and not is_undecided:
                raise Ended(x, ending.status, ending.message)
            left = scaling.violation(x)
            # How well a minimum of the violation is located does not matter.
            is_level = ending.status is Status.STEP_TOO_SMALL and ending.residual_norm <= TIGHT * left
            if ending.status is not Status.CONVERGED and not is_level:
                return x, ending.status
            if not ending.goal and left > PROGRESS * distance:
                # The judge also accepts a point that is negligibly far from a zero.
                noise = FLOOR * np.fmax(scaling.terms, rounding_terms(subproblems.constraints, x))
                is_stuck = ending.residual_norm <= NEAR**2 * left and np.any(
                    np.abs(scaling.residuals(x)) > noise
                )
                return x, Status.INFEASIBLE if is_stuck else Status.CONVERGED
            scaling.measure(x)
        return x, Status.CONVERGED if math.isfinite(distance) else Status.NON_FINITE

    def _descend(self, scaling: Scaling, x: Blocks, distance: float, last_step: float) -> Steps[Ending]:
        def goal(point: Blocks) -> float:
            return math.inf if scaling.violation(point) <= distance else 0.0

        weights = scaling.slopes**-2.0
        return self.subproblems.solve(x, 0.0, weights, np.zeros_like(weights), goal, last_step)
