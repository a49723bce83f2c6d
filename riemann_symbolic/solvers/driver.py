"""The one loop that every method runs in: history, callback, interrupts, and the result."""

from __future__ import annotations

import time
from collections.abc import Generator
from typing import Any, Protocol

import numpy as np

from ..results.result import MESSAGES, Iterate, Result, Status, Step
from ..runtime.variables import Ambient
from .advice import advice
from .breakdown import is_breakdown
from .monitor import Halt, Monitor
from .options import Options
from .state import Move


class Method(Protocol):
    """What it reports is in the user's units, and the cost is the one that the user wrote."""

    def steps(self) -> Generator[Move, None, str]:
        """Yields after each step. Returns a message at a solution, and otherwise raises Halt.

        A halt or an interrupt that arises in the driver is thrown in at the last `yield`.
        """

    def point(self) -> Ambient:
        """A copy of the present one."""

    def measures(self) -> tuple[float, float]:
        """`fun` and `residual_norm` there."""

    def outcome(self, status: Status) -> dict[str, Any]:
        """The fields of the result that describe its point."""


def drive(method: Method, monitor: Monitor, options: Options, plan: dict[str, str]) -> Result:
    try:
        status, message = Status.CONVERGED, _iterate(method, monitor, options)
    except Halt as halt:
        status, message = halt.status, halt.message or MESSAGES[halt.status]
    except (ArithmeticError, ValueError) as error:
        if not is_breakdown(error):
            raise
        status, message = Status.NON_FINITE, f"{MESSAGES[Status.NON_FINITE]} ({error!r})"
    except KeyboardInterrupt:
        status, message = Status.INTERRUPTED, MESSAGES[Status.INTERRUPTED]
    outcome, history = method.outcome(status), monitor.history
    monitor.progress.show(len(history), outcome["fun"], outcome["residual_norm"])
    monitor.progress.activity = status.name.lower().replace("_", " ")
    return Result(
        **outcome,
        status=status,
        message=message.replace("unbounded below", "unbounded above") if options.is_negated else message,
        nit=len(history),
        nfev=monitor.evaluations,
        nmatvec=monitor.products,
        history=history,
        initial_residual_norm=monitor.initial_residual,
        time=time.perf_counter() - monitor.started,
        setups=monitor.setups,
        timings=monitor.clock.read(),
        advice=advice(status, history, monitor.setups, options, monitor.products),
        plan=plan,
    )


def _iterate(method: Method, monitor: Monitor, options: Options) -> str:
    steps, ending = method.steps(), None
    try:
        while True:
            try:
                move = next(steps) if ending is None else steps.throw(ending)
            except StopIteration as end:
                return str(end.value)
            try:
                _record(move, method, monitor, options)
            except (Halt, KeyboardInterrupt) as error:
                ending = error
    finally:
        steps.close()


def _record(move: Move, method: Method, monitor: Monitor, options: Options) -> None:
    fun, residual = method.measures()
    step = Step(
        move.direction,
        move.step_length,
        move.step_norm,
        residual,
        fun,
        move.inner_iterations,
        move.linear_solver,
        move.preconditioner,
    )
    monitor.history.append(step)
    monitor.progress.show(len(monitor.history), fun, residual)
    if options.callback is None:
        return
    try:
        answer = options.callback(Iterate(method.point(), fun, residual, len(monitor.history), step))
    except StopIteration:
        answer = True
    if isinstance(answer, bool | np.bool_) and answer:
        raise Halt(Status.STOPPED)
