"""The outer loop: minimise the augmented Lagrangian, then update its multipliers and its penalty.

This is Algorithm 4.1 of Birgin and Martínez, "Practical Augmented Lagrangian Methods for Constrained
Optimization" (2014). An entry's weight is penalty/slope², so the penalty is a curvature, and a constraint's
own units never matter. The gradient of a subproblem is that of the Lagrangian at the updated multipliers.
"""

from __future__ import annotations

import math

import numpy as np

from ...results.result import Status
from ...runtime.constraints import Blocks
from ..monitor import Halt
from ..state import Move
from ..verdict.noise import SIGNIFICANT
from ..verdict.rounding import FLOOR, LIMIT
from . import newton
from .curvature import Curvature, Perturbations
from .feasibility import FATAL, Ended, Feasibility
from .large import CLOSED, LargeJudge
from .parameters import INEXACT, NEAR, PATIENCE, PROGRESS
from .penalty import Penalty
from .scaling import Scaling, distance_between, length_of
from .subproblems import Ending, Steps, Subproblems

# The run gives up after so many updates without progress.
_MOST_IDLE = 40
# A subproblem may stray from a curved feasible set by this share of the point's length.
_STRAYED = 0.3
# A feasible point that has grown by this factor as the cost fell shows that there is no minimum.
_FARTHEST = 1e70
_STALLED = (
    "The violation and the multipliers no longer improve. The constraints may be too nearly dependent here, "
    "or their gradients may vanish, so that no multipliers exist. Restate them, or give a larger tol."
)


class Method:
    """`x`, `multipliers` and `residual_norm` are always those to report, for the cost times its sense."""

    def __init__(self, subproblems: Subproblems, x: Blocks, multipliers: np.ndarray | None) -> None:
        self.subproblems, self.constraints = subproblems, subproblems.constraints
        self.sense, self.tol = subproblems.sense, subproblems.options.tol
        self.x, self.residual_norm, self._start = x, math.nan, x
        self._zeros = np.zeros(len(self.constraints.is_inequality), self.constraints.dtype)
        self.multipliers = self._zeros if multipliers is None else multipliers
        factors = subproblems.variables.factors
        self._is_flat = self.constraints.are_affine and all(manifold.is_flat for manifold in factors)
        self._feasibility = Feasibility(subproblems, is_convex=self._is_flat)
        # Under a stiff penalty an active set moves by one layer of a mesh in a step. The least curvature is a
        # condition number below the largest, and on a plane mesh that is about the dimension.
        is_soft = self._is_flat and multipliers is None
        self._softness = sum(manifold.dimension for manifold in factors) if is_soft else 1
        self._first_length = length_of(x)
        self._perturbations, self._is_perturbed = Perturbations(subproblems), False

    def solve(self) -> Steps[None]:
        """Returns at a minimum, and otherwise raises Halt."""
        try:
            with self.subproblems.lagrangian(self.x, self._zeros) as state:
                self._schedule = newton.Schedule(self.subproblems, state.layout)
            self._needs_judge = not self._schedule.is_final
            x = yield from self._feasibility.near(self.x, 1 / NEAR if self._is_flat else NEAR)
            self._begin(x, self.multipliers)
            while not (yield from self._update()):
                if self._idle > _MOST_IDLE:
                    yield from self._restart(self.x, Halt(Status.STEP_TOO_SMALL, _STALLED))
        except Ended as ended:
            self.x, self.multipliers, self.residual_norm = ended.x, self._zeros, math.nan
            raise

    def _begin(self, x: Blocks, multipliers: np.ndarray) -> None:
        subproblems, self.x, self.multipliers = self.subproblems, x, multipliers
        self.scaling = Scaling(self.constraints, subproblems.variables, subproblems.rng)
        scales = subproblems.cost_scales(x)
        self.scaling.measure(x)
        if not length_of(x):
            self.scaling.length = scales.length
        self._first_length = self._first_length or self.scaling.length
        self._judge = LargeJudge(subproblems, self.scaling, self._first_length)
        self.penalty = Penalty(scales, self.scaling.length, self._softness, len(self.constraints.parts))
        self._forget_progress()

    def _forget_progress(self) -> None:
        self._least = self._proven = self._ceiling = self._last_distance = math.inf
        self._idle = 0

    def _update(self) -> Steps[bool]:
        """One subproblem; gives whether it has reached a solution."""
        subproblems, scaling = self.subproblems, self.scaling
        weights = np.repeat(self.penalty.values, self.constraints.counts) / scaling.slopes**2
        self._shifts, steps_before = self.multipliers / weights, len(subproblems.monitor.history)
        # From anywhere around a polyhedron, a subproblem finds back.
        self._radius = (
            math.inf if self._is_flat else max(_STRAYED * scaling.length, 2 * scaling.violation(self.x))
        )
        ending = yield from subproblems.solve(self.x, self.sense, weights, self._shifts, self._goal)
        if ending.status not in FATAL and (ending.goal == math.inf or ending.status is Status.UNBOUNDED):
            yield from self._recover(ending)
            return False
        residuals, self._is_perturbed = scaling.residuals(ending.x, self._shifts), False
        self.x, self.residual_norm = ending.x, ending.residual_norm
        self.multipliers = weights * (self._shifts + residuals)
        if ending.status not in (Status.CONVERGED, Status.STEP_TOO_SMALL):
            raise Halt(ending.status, ending.message)
        steps = len(subproblems.monitor.history) - steps_before
        scaling.measure(self.x)
        if (is_minimum := (yield from self._verdict(ending, weights, residuals))) is not None:
            return is_minimum

        distance = scaling.distance(residuals)
        self._ceiling = math.inf if self.penalty.is_soft else PROGRESS * (ending.goal or math.inf)
        self._last_distance = distance or math.inf
        if (
            self.penalty.update(scaling.distances(residuals), ending.products / (steps + 1))
            or not ending.goal
        ):
            self._cap()
        yield from self._watch(distance)
        return False

    def _verdict(self, ending: Ending, weights: np.ndarray, residuals: np.ndarray) -> Steps[bool | None]:
        """At a KKT point, whether it is a minimum. Otherwise None."""
        x, judge, scaling, schedule = self.x, self._judge, self.scaling, self._schedule
        # The scales have been measured again since the subproblem ended, so there is a margin.
        is_closed = judge.are_closed(x, residuals, self._shifts, SIGNIFICANT)
        is_judged = not (ending.goal or schedule.is_final)
        if (
            is_judged
            and is_closed
            and ending.status is Status.CONVERGED
            and judge.is_stationary(x, self.multipliers)
        ):
            return self._is_minimum(judge.curvature(x, self.multipliers, weights, self._shifts))
        is_closed &= not ending.goal or schedule.is_final
        # If Newton's method fails now, this may be a saddle, which the next subproblem is to look for.
        self._needs_judge |= is_closed
        if schedule.is_due(scaling.distance(residuals) / scaling.length, self._idle, is_closed) and (
            solution := newton.solve(self.subproblems, x, self.multipliers, self._radius)
        ):
            return (yield from self._conclude(solution))
        if is_judged and ending.status is not Status.CONVERGED:
            raise Halt(ending.status, ending.message)
        return None

    def _conclude(self, solution: newton.Solution) -> Steps[bool]:
        """Newton's steps count as one."""
        if (length := distance_between(solution.x, self.x)) and self.subproblems.monitor.is_out_of_steps:
            raise Halt(Status.MAX_ITERATIONS)
        self.x, self.multipliers, self.residual_norm = (
            solution.x,
            solution.multipliers,
            solution.residual_norm,
        )
        if length:
            with self.subproblems.lagrangian(self.x, self.multipliers):
                yield Move("newton", 1.0, length, 0, "null space", None)
        if solution.curvature is None and solution.objection is not None:
            raise solution.objection
        return self._is_minimum(solution.curvature)

    def _is_minimum(self, direction: Curvature) -> bool:
        """Otherwise the run goes on from beside it."""
        if direction is None:
            return True
        self.x = self._perturbations.leave(self.x, self.multipliers, direction, self._first_length)
        self._is_perturbed = True
        self.scaling.measure(self.x)
        self._forget_progress()
        return False

    def _goal(self, x: Blocks) -> float:
        """A share of the force that the update will add. It is infinite for a point that has strayed."""
        scaling = self.scaling
        if LIMIT * length_of(x) > scaling.length:
            return math.inf
        if self._judge.are_closed(x, residuals := scaling.residuals(x, self._shifts), self._shifts):
            # The least positive goal asks for a small gradient, but for no verdict.
            return 0.0 if self._needs_judge or self._is_perturbed else math.ulp(0.0)
        if (distance := scaling.distance(residuals)) > self._radius and scaling.violation(x) > self._radius:
            return math.inf
        if self._is_perturbed:
            return 0.0
        force = float(np.linalg.norm(self.penalty.values * scaling.distances(residuals)))
        # A growing penalty would excuse anything, so the goal also falls, unless the residuals have risen.
        return min(INEXACT * force, self._ceiling * max(distance / self._last_distance, 1.0))

    def _cap(self) -> None:
        is_active = ~self.constraints.is_inequality | (self.multipliers != 0)
        reach = self.scaling.distance(self.scaling.terms * is_active)
        self.penalty.cap(self.subproblems.cost_scales(self.x), reach, self.tol)

    def _watch(self, distance: float) -> Steps[None]:
        """For a run that makes no progress."""
        self._idle = 0 if distance < PROGRESS * self._least else self._idle + 1
        self._least = self._least if self._idle else distance
        # A penalty that is still too small looks the same as an empty feasible set.
        if (
            self._idle >= PATIENCE
            and self.penalty.outweighs_cost
            and 0 < (violation := self.scaling.violation(self.x)) < self._proven
        ):
            self._proven = NEAR * violation
            elsewhere = yield from self._feasibility.confirm(self.x, self._proven / self.scaling.length)
            if elsewhere is not None:
                self._begin(elsewhere, self._zeros)

    def _recover(self, ending: Ending) -> Steps[None]:
        """The penalty was too weak, or the solution is at another scale, or there is none."""
        residuals = self.scaling.residuals(ending.x, self._shifts)
        if ending.goal < math.inf and self._judge.are_closed(ending.x, residuals, self._shifts):
            # Far out, any constant in the constraints is lost in rounding, so they are tested near the start.
            yield from self._restart(self._start, Ended(ending.x, Status.UNBOUNDED))
            return
        far, cost, found = self.scaling.length / NEAR, self.constraints.cost, None
        if length_of(ending.x) > far:
            found = yield from self._feasibility.reached(ending.x, CLOSED)
            if found is None and self._is_flat:
                yield from self._feasibility.confirm(self._start, CLOSED)
        if found is None or length_of(found) < far or self.sense * cost(found) >= self.sense * cost(self.x):
            self.penalty.strengthen()
            self._idle += 1
        elif length_of(found) > _FARTHEST * self._first_length:
            yield from self._restart(self._start, Ended(found, Status.UNBOUNDED))
        else:
            self._begin(found, self._zeros)

    def _restart(self, x: Blocks, otherwise: Halt) -> Steps[None]:
        """Only if x leads to a minimum of the violation that is no zero, and another start does better."""
        if (elsewhere := (yield from self._feasibility.confirm(x, FLOOR))) is None:
            raise otherwise
        self._begin(elsewhere, self._zeros)
