"""Newton's iteration on one problem: step until the judge sees a solution, and leave it if it is a saddle."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Generator

from ..results.result import Status
from .globalization.boundary import Boundary
from .globalization.divergence import Divergence
from .globalization.refinement import Contraction, whole_correction
from .globalization.stepper import Stepper
from .globalization.zeros import Zeros
from .monitor import Halt, Stalled
from .options import Options
from .state import Move, Snapshot, State
from .verdict.iterative import Iteratively
from .verdict.judge import Judge, prefers_modes
from .verdict.tolerance import Tolerance
from .verdict.verdict import NOT_JUDGED, SOLVED, Verdict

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
        self._contraction, self._tail_steps = Contraction(state, options.minimizes), 0
        self._may_anticipate = stepper.solves_inexactly and not prefers_modes(state.layout)
        # The size of the correction that the last step took.
        self._known_error = math.inf
        self._message = ""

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
        return self._message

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
        if not verdict.is_settled:
            self._require_step()
            self.state.check_time()
            try:
                move = self._zeros.move(verdict) or self._refined(verdict) or self._last_step(verdict)
                return move or self._advance(verdict)
            except Stalled as stall:
                if not (verdict := self._judge(has_stalled=True)).is_settled:
                    return self._refined(verdict) or self._stepper.recover(stall)
        may_step = self.state.steps > 0 and not self.state.monitor.is_out_of_steps
        if may_step and (move := self._negligible_step(verdict)) is not None:
            return move
        if verdict.is_degenerate and self._divergence.is_in_flight:
            raise Halt(Status.UNBOUNDED)
        if verdict.objection is not None and verdict.modes is None:
            raise verdict.objection
        has_moved = self.state.steps > 0 and not self._zeros.may_hide_saddle
        if (move := self._stepper.leave_critical_point(verdict, has_moved)) is None and verdict.objection:
            raise verdict.objection
        self._message = verdict.message
        return move

    def _judge(self, has_stalled: bool) -> Verdict:
        state, tolerance = self.state, self._tolerance
        known_error, self._known_error = self._known_error, math.inf
        with state.clock("stopping test"):
            is_met, is_stagnant = tolerance.is_met(), has_stalled or tolerance.is_stagnant()
            if not (is_met or is_stagnant):
                return NOT_JUDGED
            judge = Judge(state, tolerance, self._stepper.equation, self._minimizes)
            if is_met and tolerance.tol is not None:
                return judge.on_manifold(SOLVED)
            excuses_tails = has_stalled or self._tail_steps >= _TAIL_STEPS or state.monitor.is_out_of_steps
            verdict = judge.verdict(is_stagnant or self._contraction.failures > 0, known_error, excuses_tails)
        self._tail_steps += verdict.entries is not None and verdict.entries.are_excused
        if not verdict.is_settled and self._contraction.is_noise(verdict):
            verdict = judge.on_manifold(Verdict(True, verdict.error))
        tolerance.aims_at_floor |= verdict.is_premature
        if verdict.is_settled and tolerance.tol is not None:
            raise Halt(
                Status.STEP_TOO_SMALL,
                f"tol={tolerance.tol:g} is below the rounding error of the field, and the residual stays at "
                f"{state.point.residual_norm:.1e}. Raise tol, or leave it out.",
            )
        return verdict

    def _last_step(self, verdict: Verdict) -> Move | None:
        """One solve serves as the step and as the judge's. A failure wastes it, and ends such attempts."""
        if not (self._may_anticipate and verdict is NOT_JUDGED and self._tolerance.is_one_step_away()):
            return None
        with self.state.clock("linear solves"):
            verdict = Iteratively(self.state, self._tolerance, self._stepper.equation).last_step()
        self._may_anticipate = verdict.correction is not None
        return self._negligible_step(verdict)

    def _negligible_step(self, verdict: Verdict) -> Move | None:
        if verdict.correction is None or (move := whole_correction(self.state, verdict)) is None:
            return None
        self._known_error = verdict.error
        return move

    def _refined(self, verdict: Verdict) -> Move | None:
        if verdict.correction is None:
            return None
        if not self._contraction.has_ended(verdict):
            return self._stepper.refine(verdict)
        if (move := self._boundary.move(True)) is not None:
            return move
        raise Halt(
            Status.STEP_TOO_SMALL,
            f"The residual is small, but Newton's correction stays at {verdict.error:.0e} of the point, so "
            "this is not shown to be a solution. The problem is too ill-conditioned, or not smooth.",
        )

    def _advance(self, verdict: Verdict) -> Move:
        """The rounding errors of some entries may exceed what is left of others, and would steer it."""
        entries, context = verdict.entries, contextlib.nullcontext()
        self._tolerance.unresolved = math.inf if entries is None else entries.norm
        is_hidden = entries is not None and entries.norm <= self._tolerance.floor()
        with self.state.ignoring(entries.noise) if entries and is_hidden else context:
            return self._stepper.advance()
