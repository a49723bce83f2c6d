"""One trust-region step, from its parts."""

from __future__ import annotations

from ...results.result import Status
from ..directions.steihaug import Quadratic
from ..options import Options
from ..state import Halt, Move, State
from ..verdict.stopping import Stopping
from .acceptance import Acceptance
from .radius import Radius
from .ridge import Ridge
from .saddles import Saddles

_DIRECTIONS = {"boundary": "trust-region boundary", "negative curvature": "negative curvature"}
# A cost that falls by this many times its first scale is unbounded, and would soon overflow.
_BOTTOMLESS = 1e120


class TrustRegion:
    def __init__(self, state: State, stopping: Stopping, options: Options, is_random_start: bool) -> None:
        self.state, self.stopping = state, stopping
        self.quadratic = Quadratic(state, options)
        self.radius = Radius(state, self.quadratic.norm)
        self.acceptance = Acceptance(state, stopping, self.quadratic.step, self.quadratic.projection)
        self.saddles = Saddles(state, stopping, self.quadratic, is_random_start)
        self.ridge = Ridge(state, is_random_start)
        self._lowest_plausible: float | None = None

    def advance(self) -> Move:
        state, point = self.state, self.state.point
        if self._lowest_plausible is None:
            scale = abs(point.cost) + point.residual_norm * state.length
            self._lowest_plausible = point.cost - _BOTTOMLESS * (scale or 1.0)
        ridge = self.ridge.weight(self.quadratic.is_by_rows)
        descent = self.quadratic.descend(self.stopping.inner_target(), self.radius.length, ridge)
        if descent.length == 0:
            raise Halt(Status.NON_FINITE if descent.ending == "not finite" else Status.STEP_TOO_SMALL)
        if state.visits == 0:
            self.saddles.stir(descent)
        accepted = self.acceptance.search(descent, ridge)
        self.radius.hear(descent, accepted)
        self.saddles.hear(accepted.alpha)
        if state.trial.cost < self._lowest_plausible:
            raise Halt(Status.UNBOUNDED)
        if descent.ending == "solved" and accepted.alpha == 1 and not ridge:
            self.quadratic.learn(descent)
        return self.quadratic.move(_DIRECTIONS.get(descent.ending, "newton"), accepted.alpha, descent)

    def leave_critical_point(self, has_moved: bool) -> Move | None:
        if (move := self.saddles.leave(has_moved)) is not None:
            self.radius.restart(move.step_length)
        return move
