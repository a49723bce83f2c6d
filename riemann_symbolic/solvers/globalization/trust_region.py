"""One trust-region step, from its parts."""

from __future__ import annotations

from ...manifolds.base import FARTHEST
from ...results.result import Status
from ..directions.steihaug import Quadratic
from ..monitor import Halt, Stalled
from ..options import Options
from ..state import Move, State
from ..verdict.tolerance import Tolerance
from ..verdict.verdict import Verdict
from .acceptance import Acceptance
from .projection import Projection
from .radius import Radius
from .refinement import descent_along_correction
from .ridge import Ridge
from .saddles import Saddles
from .stepper import Stepper

_DIRECTIONS = {"boundary": "trust-region boundary", "negative curvature": "negative curvature"}


class TrustRegion(Stepper):
    def __init__(self, state: State, tolerance: Tolerance, options: Options, is_random_start: bool) -> None:
        self.state, self.tolerance = state, tolerance
        self.quadratic = Quadratic(state, options)
        self.radius = Radius(state, self.quadratic.norm)
        self.acceptance = Acceptance(
            state, tolerance, self.quadratic.step, Projection(state, self.quadratic.preconditioning)
        )
        self.saddles = Saddles(state, tolerance, self.quadratic, is_random_start)
        self.ridge = Ridge(state, is_random_start)
        self._lowest_plausible: float | None = None

    @property
    def equation(self) -> Quadratic:
        return self.quadratic

    def refine(self, verdict: Verdict) -> Move | None:
        if (move := descent_along_correction(self.state, verdict)) is not None:
            self.radius.cover(move.step_norm)
        return move

    def advance(self) -> Move:
        state, point = self.state, self.state.point
        if self._lowest_plausible is None:
            scale = abs(point.cost) + point.residual_norm * state.length
            # The fall of a quadratic cost on the way to a point that counts as having escaped.
            self._lowest_plausible = point.cost - FARTHEST**2 * (scale or 1.0)
        ridge = self.ridge.weight(self.quadratic.is_by_rows)
        descent = self.quadratic.descend(self.tolerance.inner_target(), self.radius.length, ridge)
        if descent.length == 0:
            raise Stalled(Status.NON_FINITE if descent.ending == "not finite" else Status.STEP_TOO_SMALL)
        if state.visits == 0:
            self.saddles.perturb(descent)
        accepted = self.acceptance.search(descent, ridge)
        self.radius.update(descent, accepted)
        self.saddles.update(accepted.alpha)
        if state.trial.cost < self._lowest_plausible:
            raise Halt(Status.UNBOUNDED)
        if descent.ending == "solved" and accepted.alpha == 1 and not ridge:
            self.quadratic.learn(descent)
        return self.quadratic.move(_DIRECTIONS.get(descent.ending, "newton"), accepted.alpha, descent)

    def leave_critical_point(self, verdict: Verdict, has_moved: bool) -> Move | None:
        if (move := self.saddles.leave(verdict, has_moved)) is not None:
            self.radius.restart(move.step_length)
        return move
