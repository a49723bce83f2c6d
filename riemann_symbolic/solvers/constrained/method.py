"""The outer loop: minimise the augmented Lagrangian, then update its multipliers and its penalty.

An entry's weight is penalty/slope², so the penalty is a curvature, and a constraint's own units never matter.
The gradient of a subproblem is that of the Lagrangian at the updated multipliers. So a point that passes the
test of `minimize`, and closes every gap, meets the KKT conditions.
"""

from __future__ import annotations

import math

import numpy as np

from ...results.result import Status
from ...runtime.constraints import Blocks
from ..monitor import Halt
from ..verdict.rounding import EPSILON
from .feasibility import FATAL, Ended, Feasibility
from .gauge import CLOSED, Gauge, length_of
from .penalty import Penalty
from .subproblems import Ending, Steps, Subproblems

# A gap is also closed within the rounding error of its shift.
_OF_SHIFT = 1e-13
# The gauge that has been measured at a solution may be stricter by this factor than the one that judged it.
_REMEASURED = 10.0
# A subproblem is left once its gradient is this share of the force that the update will add. It must
# also be this share of the last one's bound, unless the gaps have opened again: a growing penalty would
# otherwise excuse anything.
_INEXACT, _TIGHTER = 0.1, 0.5
# An update is idle unless it leaves this share of the least distance. After so many, feasibility is in
# doubt until the violation alone can be cut to this share; after so many more, the run gives up.
_PROGRESS, _PATIENCE, _PROOF, _MOST_IDLE = 0.5, 4, 1e-2, 40
# The steps of the last search for feasibility before that.
_LAST_SEARCH = 500
# Gaps that stay under the highest penalty may be this many times larger. After so many idle updates, this
# share of the point's length counts as rounding.
_SETTLED, _LONG_PATIENCE, _NEGLIGIBLE = 100.0, 10, 1e-13
# As shares of the point's length: how near to a curved feasible set a run begins, and how far it may stray.
_NEAR, _LEASH = 1e-2, 0.3
# The same for a polyhedron, from anywhere around which a subproblem finds back.
_NEAR_FLAT, _LEASH_FLAT = 10.0, 1e6
# A point that has grown by this factor may be at another scale, and by this one it surely is.
_OTHER_SCALE, _ESCAPED = 10.0, 1e6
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
        self.sense, self.tol = -1.0 if subproblems.options.is_negated else 1.0, subproblems.options.tol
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

    def solve(self) -> Steps[None]:
        """Returns at a KKT point, and otherwise raises Halt."""
        try:
            self.subproblems.cost_scales(self.x)
            x = yield from self._feasibility.near(self.x, _NEAR_FLAT if self._is_flat else _NEAR)
            self._begin(x, self.multipliers)
            while not (yield from self._update()):
                if self._idle > _MOST_IDLE:
                    yield from self._give_up()
        except Ended as ended:
            self.x, self.multipliers, self.residual_norm = ended.x, self._zeros, math.nan
            raise

    def _begin(self, x: Blocks, multipliers: np.ndarray) -> None:
        subproblems, self.x, self.multipliers = self.subproblems, x, multipliers
        self.gauge = Gauge(self.constraints, subproblems.variables, subproblems.rng)
        scales = subproblems.cost_scales(x)
        self.gauge.measure(x)
        if not length_of(x):
            self.gauge.length = scales.length
        self._first_length = self._first_length or self.gauge.length
        self.penalty = Penalty(scales, self.gauge.length, self._softness, len(self.constraints.parts))
        self._least = self._proven = self._ceiling = self._last_distance = math.inf
        self._idle, self._margin, self._rounding = 0, 1.0, 0.0

    def _update(self) -> Steps[bool]:
        """One subproblem; gives whether it has reached a solution."""
        subproblems, gauge = self.subproblems, self.gauge
        weights = np.repeat(self.penalty.values, self.constraints.counts) / gauge.slopes**2
        self._shifts, steps_before = self.multipliers / weights, len(subproblems.monitor.history)
        self._leash = max(
            gauge.length * (_LEASH_FLAT if self._is_flat else _LEASH), 2 * gauge.distance(gauge.gaps(self.x))
        )
        ending = yield from subproblems.solve(self.x, self.sense, weights, self._shifts, self._allowance)
        if ending.status not in FATAL and (ending.allowed == math.inf or ending.status is Status.UNBOUNDED):
            yield from self._recover(ending)
            return False
        gaps = gauge.gaps(ending.x, self._shifts)
        self.x, self.residual_norm = ending.x, ending.residual_norm
        self.multipliers = weights * (self._shifts + gaps)
        is_passable = ending.status is Status.STEP_TOO_SMALL and ending.allowed
        if ending.status is not Status.CONVERGED and not is_passable:
            raise Halt(ending.status, ending.message)
        gauge.measure(self.x)
        # Under too high a penalty the subproblem's test, which allows for rounding, proves nothing.
        if (
            not ending.allowed
            and self._are_closed(gaps, _REMEASURED)
            and not (self.tol is None and self._cap())
        ):
            return True
        steps = len(subproblems.monitor.history) - steps_before
        self._ceiling = math.inf if self.penalty.is_soft else _TIGHTER * (ending.allowed or math.inf)
        self._last_distance = gauge.distance(gaps) or math.inf
        if self.penalty.update(gauge.distances(gaps), ending.products / (steps + 1)):
            self._cap()
        yield from self._watch(gauge.distance(gaps))
        return False

    def _are_closed(self, gaps: np.ndarray, margin: float = 1.0) -> bool:
        if self.tol is not None:
            return bool(np.all(np.abs(gaps) <= self.tol))
        bounds = margin * self._margin * self.gauge.tolerances(gaps) + self._rounding * self.gauge.slopes
        return bool(np.all(np.abs(gaps) <= bounds + _OF_SHIFT * np.abs(self._shifts)))

    def _allowance(self, x: Blocks) -> float:
        """Infinite for a point that has strayed."""
        gauge = self.gauge
        if length_of(x) > _ESCAPED * gauge.length:
            return math.inf
        if self._are_closed(gaps := gauge.gaps(x, self._shifts)):
            return 0.0
        if (distance := gauge.distance(gaps)) > self._leash and gauge.distance(gauge.gaps(x)) > self._leash:
            return math.inf
        force = float(np.linalg.norm(self.penalty.values * gauge.distances(gaps)))
        return min(_INEXACT * force, self._ceiling * max(distance / self._last_distance, 1.0))

    def _cap(self) -> bool:
        is_active = ~self.constraints.is_inequality | (self.multipliers != 0)
        reach = self.gauge.distance(self.gauge.sizes * is_active)
        return self.penalty.cap(self.subproblems.cost_scales(self.x), reach, self.tol)

    def _watch(self, distance: float) -> Steps[None]:
        """For a run that makes no progress."""
        gauge = self.gauge
        self._idle = 0 if distance < _PROGRESS * self._least else self._idle + 1
        self._least = self._least if self._idle else distance
        if self._idle < _PATIENCE:
            return
        length = max(gauge.length, EPSILON * self._first_length)
        self._margin = _SETTLED if self.penalty.is_capped else self._margin
        self._rounding = _NEGLIGIBLE * length if self._idle >= _LONG_PATIENCE else self._rounding
        # A penalty that is still too small looks the same as an empty feasible set.
        violation = gauge.distance(gauge.gaps(self.x))
        if self.penalty.outweighs_cost and CLOSED * length < violation < self._proven:
            self._proven = _PROOF * violation
            if (
                elsewhere := (yield from self._feasibility.confirm(self.x, self._proven / gauge.length))
            ) is not None:
                self._begin(elsewhere, self._zeros)

    def _recover(self, ending: Ending) -> Steps[None]:
        """The penalty was too weak, or the solution is at another scale, or there is none."""
        if ending.status is Status.UNBOUNDED and ending.allowed == 0:
            yield from self._diverge(ending.x)
            return
        far, cost = _OTHER_SCALE * self.gauge.length, self.constraints.cost
        found = None
        if length_of(ending.x) > far:
            found = yield from self._feasibility.reached(ending.x, CLOSED)
            if found is None and self._is_flat:
                yield from self._feasibility.confirm(self._start, CLOSED)
        if found is None or length_of(found) < far or self.sense * cost(found) >= self.sense * cost(self.x):
            self.penalty.strengthen()
            self._idle += 1
        elif length_of(found) > _FARTHEST * self._first_length:
            yield from self._diverge(found)
        else:
            self._begin(found, self._zeros)

    def _give_up(self) -> Steps[None]:
        share = _PROOF * self.gauge.distance(self.gauge.gaps(self.x)) / self.gauge.length
        if (
            elsewhere := (yield from self._feasibility.confirm(self.x, max(share, CLOSED), _LAST_SEARCH))
        ) is None:
            raise Halt(Status.STEP_TOO_SMALL, _STALLED)
        self._begin(elsewhere, self._zeros)

    def _diverge(self, x: Blocks) -> Steps[None]:
        """Far out, any constant in the constraints is lost in rounding, so they are tested near the start."""
        if (elsewhere := (yield from self._feasibility.confirm(self._start, CLOSED))) is None:
            raise Ended(x, Status.UNBOUNDED)
        self._begin(elsewhere, self._zeros)
