"""From a start and options to a Result."""

from __future__ import annotations

import contextlib
import time

import numpy as np

from ...results.result import MESSAGES, Result, Status
from ...runtime.constraints import Constraints
from ...runtime.instance import Instance
from ...runtime.variables import Ambient
from ..advice import advice
from ..options import Options
from ..progress import Progress, ProgressBar
from ..state import Halt
from .method import Method
from .subproblems import Subproblems

_SOLVED = "The KKT conditions hold: the residual and the violation meet the tolerance."
_WITHOUT_MULTIPLIERS = (Status.INFEASIBLE, Status.UNBOUNDED, Status.NON_FINITE)


def solve_constrained(
    instance: Instance, constraints: Constraints, x0: Ambient | Result | None, options: Options
) -> Result:
    variables, sense = instance.variables, -1.0 if options.is_negated else 1.0
    # With a start and no seed, a run is still repeatable.
    rng = np.random.default_rng(1 if options.seed is None and x0 is not None else options.seed)
    given = None if x0 is None else variables.nearest(x0.x if isinstance(x0, Result) else x0, "the start")
    # A start drawn from the same seed must not be parallel to the run's own noise.
    rng = rng if given is None else rng.spawn(1)[0]
    display = ProgressBar() if options.progress else Progress()
    with (
        contextlib.closing(display),
        np.errstate(all="ignore"),
        contextlib.closing(Subproblems(constraints, variables, options, rng, display)) as subproblems,
    ):
        method = Method(subproblems, given or subproblems.random_point(), _inherited(constraints, x0, sense))
        status, message = Status.CONVERGED, _SOLVED
        try:
            method.solve()
        except Halt as halt:
            status, message = halt.status, halt.message or MESSAGES[halt.status]
        except KeyboardInterrupt:
            status, message = Status.INTERRUPTED, MESSAGES[Status.INTERRUPTED]
        display.activity = status.name.lower().replace("_", " ")
        values, history = constraints.values(method.x), subproblems.history
        seconds, timings = time.perf_counter() - subproblems.started, subproblems.timings
        timings["other"] += seconds - sum(timings.values())
        return Result(
            variables.wrap([block.copy() for block in method.x]),
            status,
            message.replace("unbounded below", "unbounded above") if options.is_negated else message,
            constraints.cost(method.x),
            method.residual_norm,
            len(history),
            subproblems.evaluations,
            subproblems.products,
            history,
            subproblems.initial_residual,
            seconds,
            subproblems.setups,
            dict(timings),
            advice(status, history, subproblems.setups, options, subproblems.products),
            float(np.where(constraints.is_inequality, values.real, np.abs(values)).max(initial=0.0)) + 0.0,
            constraints.wrap(sense * method.multipliers + 0.0),
        )


def _inherited(constraints: Constraints, start: object, sense: float) -> np.ndarray | None:
    if not isinstance(start, Result) or start.status in _WITHOUT_MULTIPLIERS:
        return None
    if (flat := constraints.unwrap(start.multipliers)) is None:
        return None
    return np.where(constraints.is_inequality, np.maximum(sense * flat.real, 0), sense * flat)
