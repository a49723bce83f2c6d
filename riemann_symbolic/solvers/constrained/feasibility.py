"""Minimises the violation alone: to begin near the feasible set, and to tell whether there is one."""

from __future__ import annotations

import math

import numpy as np

from ...results.result import Status
from ...runtime.constraints import Blocks
from ..monitor import Halt
from .gauge import Gauge
from .subproblems import Ending, Steps, Subproblems

# These end the whole run, in whichever subproblem they arise.
FATAL = (Status.MAX_ITERATIONS, Status.MAX_TIME, Status.STOPPED, Status.INTERRUPTED)
# Weights are measured again once the distance has fallen by this factor.
_REMEASURED = 1e-3
# The feasible set may be the origin, which no relative distance reaches. This share of the start stands in.
_SHORTEST = 1e-12
# A minimum of the violation that keeps this share of the distance is no zero.
_STUCK = 0.5
# Where the violation can have several minima, so many random starts are tried before giving up.
_RESTARTS = 3
# An active set can creep without the cost, so a search is left undecided after so many steps.
_MOST_STEPS = 100


class Ended(Halt):
    """At a point that has no multipliers."""

    def __init__(self, x: Blocks, status: Status, message: str | None = None) -> None:
        super().__init__(status, message)
        self.x = x


class Feasibility:
    """Each `share` is the distance to the feasible set that is asked for, over the point's length."""

    def __init__(self, subproblems: Subproblems, is_convex: bool) -> None:
        self.subproblems, self._restarts = subproblems, 0 if is_convex else _RESTARTS

    def reached(self, start: Blocks, share: float) -> Steps[Blocks | None]:
        x, status = yield from self._approach(start, share)
        return x if self._is_usable(x, status) else None

    def near(self, start: Blocks, share: float) -> Steps[Blocks]:
        """Where to begin. The search knows nothing of the cost's domain, so that may be the start itself."""
        x, status = yield from self._approach(start, share)
        if status is Status.INFEASIBLE:
            return (yield from self._elsewhere(x, share))
        return x if self._is_usable(x, status) else start

    def confirm(self, start: Blocks, share: float, steps: float = _MOST_STEPS) -> Steps[Blocks | None]:
        """None unless the start leads to a minimum of the violation that is no zero; then another start."""
        x, status = yield from self._approach(start, share, steps)
        return (yield from self._elsewhere(x, share)) if status is Status.INFEASIBLE else None

    def _is_usable(self, x: Blocks, status: Status) -> bool:
        return status is Status.CONVERGED and math.isfinite(self.subproblems.constraints.cost(x))

    def _elsewhere(self, stuck: Blocks, share: float) -> Steps[Blocks]:
        while self._restarts:
            self._restarts -= 1
            if (x := (yield from self.reached(self.subproblems.random_point(), share))) is not None:
                return x
        raise Ended(stuck, Status.INFEASIBLE)

    def _approach(self, x: Blocks, share: float, steps: float = _MOST_STEPS) -> Steps[tuple[Blocks, Status]]:
        gauge = Gauge(self.subproblems.constraints, self.subproblems.variables, self.subproblems.rng)
        gauge.measure(x)
        shortest, last_step = _SHORTEST * gauge.length, len(self.subproblems.monitor.history) + steps
        while (distance := gauge.distance(gauge.gaps(x))) > share * max(gauge.length, shortest):
            ending = yield from self._descend(
                gauge, x, max(_REMEASURED * distance, share * gauge.length / 2), last_step
            )
            x = ending.x
            is_undecided = (
                ending.status is Status.MAX_ITERATIONS and not self.subproblems.monitor.is_out_of_steps
            )
            if ending.status in FATAL and not is_undecided:
                raise Ended(x, ending.status, ending.message)
            if ending.status is not Status.CONVERGED:
                return x, ending.status
            if not ending.allowed and gauge.distance(gauge.gaps(x)) > _STUCK * distance:
                return x, Status.INFEASIBLE
            gauge.measure(x)
        return x, Status.CONVERGED if math.isfinite(distance) else Status.NON_FINITE

    def _descend(self, gauge: Gauge, x: Blocks, goal: float, last_step: float) -> Steps[Ending]:
        def allowance(point: Blocks) -> float:
            return math.inf if gauge.distance(gauge.gaps(point)) <= goal else 0.0

        return self.subproblems.solve(
            x, 0.0, gauge.slopes**-2.0, np.zeros_like(gauge.slopes), allowance, last_step
        )
