"""One trust-region step, from its parts."""

from __future__ import annotations

from ..options import Options
from ..result import Status
from ..run import Halt, Move, Run
from ..stopping import Stopping
from .acceptance import Acceptance
from .quadratic import Quadratic
from .radius import Radius
from .ridge import Ridge
from .saddles import Saddles

_DIRECTIONS = {"boundary": "trust-region boundary", "negative curvature": "negative curvature"}
# A cost that falls by this many times its first scale is unbounded, and would soon overflow.
_BOTTOMLESS = 1e120


class TrustRegion:
    def __init__(self, run: Run, stopping: Stopping, options: Options, is_random_start: bool) -> None:
        self.run, self.stopping = run, stopping
        self.quadratic = Quadratic(run, options)
        self.radius = Radius(run, self.quadratic.norm)
        self.acceptance = Acceptance(run, stopping, self.quadratic.step, self.quadratic.projection)
        self.saddles = Saddles(run, stopping, self.quadratic, is_random_start)
        self.ridge = Ridge(run, is_random_start)
        self._lowest_plausible: float | None = None

    def advance(self) -> Move:
        run, point = self.run, self.run.point
        if self._lowest_plausible is None:
            scale = abs(point.cost) + point.residual_norm * run.length
            self._lowest_plausible = point.cost - _BOTTOMLESS * (scale or 1.0)
        ridge = self.ridge.weight(self.quadratic.is_by_rows)
        descent = self.quadratic.descend(self.stopping.inner_target(), self.radius.length, ridge)
        if descent.length == 0:
            raise Halt(Status.NON_FINITE if descent.ending == "not finite" else Status.STEP_TOO_SMALL)
        if run.visits == 0:
            self.saddles.stir(descent)
        accepted = self.acceptance.search(descent, ridge)
        self.radius.hear(descent, accepted)
        self.saddles.hear(accepted.alpha)
        if run.trial.cost < self._lowest_plausible:
            raise Halt(Status.UNBOUNDED)
        if descent.ending == "solved" and accepted.alpha == 1 and not ridge:
            self.quadratic.learn(descent)
        return self.quadratic.move(_DIRECTIONS.get(descent.ending, "newton"), accepted.alpha, descent)

    def leave_critical_point(self, has_moved: bool) -> Move | None:
        if (move := self.saddles.leave(has_moved)) is not None:
            self.radius.restart(move.step_length)
        return move
