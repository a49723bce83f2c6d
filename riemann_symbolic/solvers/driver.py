"""The Newton loop that every method runs in."""

from __future__ import annotations

import math
import time
from typing import Protocol

import numpy as np

from ..results.result import MESSAGES, Iterate, Result, Status, Step
from ..runtime.variables import Ambient
from .advice import advice
from .breakdown import is_breakdown
from .globalization.boundary import Boundary
from .globalization.zeros import Zeros
from .options import Callback, Options
from .state import Halt, Move, State
from .verdict.stopping import Stopping


class Stepper(Protocol):
    """Leaves the next iterate in the run's trial point, or raises Halt."""

    def advance(self) -> Move: ...

    def leave_critical_point(self, has_moved: bool) -> Move | None: ...


class Loop:
    def __init__(self, state: State, stopping: Stopping, stepper: Stepper, options: Options) -> None:
        self.state, self.stopping, self.stepper, self.options = state, stopping, stepper, options
        self.history: list[Step] = []
        self._initial_residual = math.nan
        self.zeros = Zeros(state, stopping)
        self.boundary = Boundary(state, options)

    def solve(self) -> Result:
        try:
            self._iterate()
        except Halt as halt:
            return self._result(halt.status, halt.message)
        except (ArithmeticError, ValueError) as error:
            if not is_breakdown(error):
                raise
            return self._result(Status.NON_FINITE, f"{MESSAGES[Status.NON_FINITE]} ({error!r})")
        except KeyboardInterrupt:
            return self._result(Status.INTERRUPTED)
        return self._result(Status.CONVERGED)

    def _iterate(self) -> None:
        state, callback = self.state, self.options.callback
        is_finite = state.begin()
        self._initial_residual = state.reported_residual()
        if not is_finite:
            raise Halt(Status.NON_FINITE)
        has_settled = False
        while True:
            shown = self.history[-1].residual_norm if self.history else self._initial_residual
            state.progress.show(len(self.history), self._as_written(state.fun()), shown)
            previous = state.point.residual_norm
            if (move := self._next_move(has_settled)) is None:
                return
            self._accept(move)
            if callback is not None:
                self._call(callback)
            has_settled = self._record(move, previous)

    def _record(self, move: Move, previous_residual: float) -> bool:
        """Gives whether the residual has settled at its rounding error. The point may still be a saddle."""
        try:
            self.stopping.record(move, previous_residual)
        except Halt as halt:
            if halt.status is not Status.CONVERGED:
                raise
            return True
        return False

    def _next_move(self, has_settled: bool) -> Move | None:
        """None at a solution."""
        is_out_of_steps = len(self.history) >= self.options.max_iterations
        with self.state.clock("stopping test"):
            is_converged = has_settled or self.stopping.is_converged()
        if (move := self.boundary.move(is_converged)) is not None:
            if is_out_of_steps:
                raise Halt(Status.MAX_ITERATIONS)
            return move
        if not is_converged:
            if is_out_of_steps:
                raise Halt(Status.MAX_ITERATIONS)
            self.state.check_time()
            try:
                return self.zeros.move() or self._advance()
            except Halt as halt:
                if halt.status is not Status.CONVERGED:
                    raise
        move = self.stepper.leave_critical_point(bool(self.history) and not self.zeros.may_hide_saddle)
        if move is not None and is_out_of_steps:
            raise Halt(Status.MAX_ITERATIONS)
        return move

    def _advance(self) -> Move:
        with self.stopping.on_unresolved_entries():
            return self.stepper.advance()

    def _accept(self, move: Move) -> None:
        trial = self.state.trial
        if not self.options.minimizes and trial.residual_norm > self.state.point.residual_norm:
            self.state.remember()
        self.state.accept()
        self.state.steps += 1
        self.history.append(
            Step(
                move.direction,
                move.step_length,
                move.step_norm,
                self.state.reported_residual(),
                self._as_written(self.state.fun()),
                move.inner_iterations,
                move.linear_solver,
                move.preconditioner,
            )
        )

    def _call(self, callback: Callback) -> None:
        step = self.history[-1]
        try:
            answer = callback(
                Iterate(
                    self._ambient(self.state.point.x), step.fun, step.residual_norm, len(self.history), step
                )
            )
        except StopIteration:
            answer = True
        if isinstance(answer, bool | np.bool_) and answer:
            raise Halt(Status.STOPPED)

    def _as_written(self, fun: float) -> float:
        return 0.0 - fun if self.options.is_negated else fun

    def _ambient(self, coordinates: np.ndarray) -> Ambient:
        return self.state.variables.wrap(self.state.reported_point(coordinates))

    def _result(self, status: Status, message: str | None = None) -> Result:
        state = self.state
        x, fun, residual, best = state.point.x, state.fun(), state.reported_residual(), state.best
        if (
            status is not Status.CONVERGED
            and best is not None
            and best.residual_norm < state.point.residual_norm
        ):
            x, fun, residual = best.x, best.fun, best.reported_residual
        fun, message = self._as_written(fun), message or MESSAGES[status]
        if self.options.is_negated:
            message = message.replace("unbounded below", "unbounded above")
        state.progress.show(len(self.history), fun, residual)
        state.progress.activity = status.name.lower().replace("_", " ")
        return Result(
            self._ambient(x),
            status,
            message,
            fun,
            residual,
            len(self.history),
            state.evaluations,
            state.products,
            self.history,
            self._initial_residual,
            time.perf_counter() - state.started,
            state.setups,
            state.clock.read(),
            advice(status, self.history, state.setups, self.options, state.products),
        )
