"""Newton's iteration on one problem: step until the judge sees a solution, and leave it if it is a saddle."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Generator

from ..results.result import Status
from .globalization.boundary import Boundary
from .globalization.divergence import Divergence
from .globalization.refinement import whole_correction
from .globalization.stepper import Stepper
from .globalization.zeros import Zeros
from .monitor import Halt, Stalled
from .options import Options
from .state import Move, Snapshot, State
from .verdict.judge import NOT_JUDGED, SOLVED, Judge, Verdict
from .verdict.tolerance import Tolerance

# The run ends after so many corrections in a row that have neither halved nor lowered the cost.
_PATIENCE = 20
# The tails of a localised solution cannot be told from entries in small units. They get so many steps.
_TAIL_STEPS = 3


class Iteration:
    def __init__(self, state: State, tolerance: Tolerance, stepper: Stepper, options: Options) -> None:
        self.state, self._tolerance, self._stepper = state, tolerance, stepper
        self._minimizes, self._divergence = options.minimizes, Divergence(state)
        self._zeros, self._boundary = Zeros(state, tolerance), Boundary(state, options)
        # As published, Algorithms 1 to 3 have no such stop, and a fixed tolerance is not met by running away.
        self._may_diverge = options.method == "auto" or options.tol is None
        # The point of least residual, once a search for a zero has left it for a worse one.
        self.best: Snapshot | None = None
        self._vain_corrections, self._least_correction, self._last = 0, math.inf, (math.inf, 0.0)
        self._tail_steps, self._verdict = 0, NOT_JUDGED
        self._carried: Verdict | None = None

    def steps(self) -> Generator[Move, None, str]:
        """From a state that has begun. Returns a message at a solution, and otherwise raises Halt."""
        state = self.state
        while (move := self._next_move()) is not None:
            self._require_step()
            previous = state.point.residual_norm
            is_worse = not self._minimizes and state.trial.residual_norm > previous
            if is_worse and (self.best is None or previous < self.best.residual_norm):
                self.best = state.snapshot()
            state.accept()
            state.steps += 1
            yield move
            if self._may_diverge and self._divergence.has_escaped(move, previous):
                raise Halt(Status.UNBOUNDED)
            self._tolerance.update(move, previous)
        return self._verdict.message

    def _require_step(self) -> None:
        if self.state.monitor.is_out_of_steps:
            raise Halt(Status.MAX_ITERATIONS)

    def _next_move(self) -> Move | None:
        """None at a solution."""
        if self._tolerance.suffices():
            return self._boundary.move(True)
        verdict = self._judge(has_stalled=False)
        if (move := self._boundary.move(verdict.is_settled)) is not None:
            return move
        if self._wants_step(verdict):
            self._require_step()
            self.state.check_time()
            try:
                return self._zeros.move(verdict) or self._refined(verdict) or self._advance(verdict)
            except Stalled as stall:
                if not (verdict := self._judge(has_stalled=True)).is_settled:
                    return self._refined(verdict) or self._stepper.recover(stall)
        if verdict.correction is not None and self.state.steps and not self.state.monitor.is_out_of_steps:
            # The verdict holds beyond its own correction, if the residual stays small.
            self._carried = verdict._replace(correction=None)
            if (move := whole_correction(self.state, verdict)) is not None:
                return move
        if verdict.is_degenerate and self._divergence.is_in_flight:
            raise Halt(Status.UNBOUNDED)
        if verdict.objection is not None and verdict.modes is None:
            raise verdict.objection
        has_moved = self.state.steps > 0 and not self._zeros.may_hide_saddle
        if (move := self._stepper.leave_critical_point(verdict, has_moved)) is None and verdict.objection:
            raise verdict.objection
        self._verdict = verdict
        return move

    def _wants_step(self, verdict: Verdict) -> bool:
        if not verdict.is_settled:
            return True
        self._tail_steps += verdict.entries is not None
        has_steps_left = self._tail_steps <= _TAIL_STEPS and not self.state.monitor.is_out_of_steps
        return verdict.entries is not None and has_steps_left

    def _judge(self, has_stalled: bool) -> Verdict:
        state, tolerance, carried, self._carried = self.state, self._tolerance, self._carried, None
        with state.clock("stopping test"):
            is_met, is_stagnant = tolerance.is_met(), has_stalled or tolerance.is_stagnant()
            if not (is_met or is_stagnant):
                return NOT_JUDGED
            if is_met and carried is not None:
                return carried
            judge = Judge(state, tolerance, self._stepper.equation, self._minimizes)
            if is_met and tolerance.tol is not None:
                return judge.on_manifold(SOLVED)
            verdict = judge.verdict(is_thorough=is_stagnant or self._vain_corrections > 0)
        if verdict.is_settled and tolerance.tol is not None:
            raise Halt(
                Status.STEP_TOO_SMALL,
                f"tol={tolerance.tol:g} is below the rounding error of the field, and the residual stays at "
                f"{state.point.residual_norm:.1e}. Raise tol, or leave it out.",
            )
        return verdict

    def _refined(self, verdict: Verdict) -> Move | None:
        if (correction := verdict.correction) is None:
            return None
        state = self.state
        length, cost = math.sqrt(state.space.dot(correction, correction)), state.point.cost
        last_cost, last_length = self._last
        # Near a saddle at the origin the cost is level, and the way out shows in the point's growth.
        has_fallen = self._minimizes and (
            cost < last_cost - verdict.cost_noise or state.length > 2 * last_length
        )
        if length < self._least_correction / 2 or has_fallen:
            self._vain_corrections, self._least_correction, self._last = 0, length, (cost, state.length)
        elif self._vain_corrections >= _PATIENCE:
            if (move := self._boundary.move(True)) is not None:
                return move
            raise Halt(
                Status.STEP_TOO_SMALL,
                f"The residual is small, but Newton's correction stays at {verdict.error:.0e} of the point, "
                "so this is not shown to be a solution. The problem is too ill-conditioned, or not smooth.",
            )
        else:
            self._vain_corrections += 1
        return self._stepper.refine(verdict)

    def _advance(self, verdict: Verdict) -> Move:
        """The rounding errors of some entries may exceed what is left of others, and would steer it."""
        entries, context = verdict.entries, contextlib.nullcontext()
        if entries is not None:
            self._tolerance.unresolved = entries.norm
        is_hidden = entries is not None and entries.norm <= self._tolerance.floor()
        with self.state.ignoring(entries.noise) if entries and is_hidden else context:
            return self._stepper.advance()
