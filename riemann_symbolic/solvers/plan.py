"""Every choice that is made before the first step. `Result.report` prints them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..native.blas import limited_blas
from ..results.result import Result
from ..runtime.constraints import Constraints
from ..runtime.instance import Instance
from ..runtime.variables import Ambient
from . import tuning
from .constrained import Multipliers
from .directions.newton_krylov import Directions
from .driver import Method
from .eigen import DavidsonSteps, Fallback, LanczosSteps, WholeSolve, eigenproblem_of, suits_lanczos
from .globalization.published import Published
from .globalization.safeguarded import Safeguarded
from .globalization.stepper import Stepper
from .globalization.trust_region import TrustRegion
from .iteration import Iteration
from .monitor import Monitor
from .options import Options
from .scaling.start import fit_to_units
from .scaling.units import UserUnits, shared_units
from .state import Memory, State
from .unconstrained import Unconstrained
from .verdict.judge import prefers_modes
from .verdict.tolerance import Tolerance
from .warm_start import leave_for_later, resume

Start = Ambient | Result | None
_PUBLISHED = {"newton": "Algorithm 1", "damped": "Algorithm 2", "modified": "Algorithm 3"}


class Plan(NamedTuple):
    method: Method
    choices: dict[str, str]
    # Called with the result.
    finish: Callable[[Result], None] = lambda result: None


def plan(
    instance: Instance,
    constraints: Constraints | None,
    x0: Start,
    options: Options,
    monitor: Monitor,
    resources: contextlib.ExitStack,
) -> Plan:
    """`resources` last as long as the run."""
    # With a start and no seed, a run is still repeatable.
    rng = np.random.default_rng(1 if options.seed is None and x0 is not None else options.seed)
    if x0 is not None and (options.seed is not None or constraints is not None):
        # A start drawn from the same seed must not be parallel to the run's own noise.
        rng = rng.spawn(1)[0]
    retractions = instance.variables.retractions(options.retraction)
    choices = {
        "start": "random" if x0 is None else "an earlier result" if isinstance(x0, Result) else "given",
        "retraction": ", ".join(retractions),
        "preconditioner": _named(options.preconditioner),
        "verdict": _verdict(instance, constraints, options),
    }
    if constraints is None:
        method, more, finish = _unconstrained(instance, x0, options, monitor, resources, retractions, rng)
        return Plan(method, more | choices, finish)
    multipliers = Multipliers(constraints, instance.variables, x0, options, monitor, resources, rng)
    return Plan(
        multipliers, {"method": "augmented Lagrangian, with Newton trust-region subproblems"} | choices
    )


def _named(choice: object) -> str:
    return choice if isinstance(choice, str) else "none" if choice is None else "the user's"


def _verdict(instance: Instance, constraints: Constraints | None, options: Options) -> str:
    if options.tol is not None:
        return f"a residual of at most {options.tol:g}"
    if constraints is not None:
        return "the Newton correction under the active constraints, and each constraint by its own terms"
    way = "a dense decomposition" if prefers_modes(instance.binding.layout) else "an iterative solve"
    return f"the Newton correction, from {way}"


def _unconstrained(
    instance: Instance,
    x0: Start,
    options: Options,
    monitor: Monitor,
    resources: contextlib.ExitStack,
    retractions: list[str],
    rng: np.random.Generator,
) -> Plan:
    binding = instance.pullback_binding if options.minimizes else instance.binding
    # Before the start is checked: one norm would leave BLAS's threads spinning for a tenth of a second.
    resources.enter_context(limited_blas(keep_numpy_threads=binding.keeps_blas_threads))
    start = x0.x if isinstance(x0, Result) else x0
    given = None if start is None else instance.variables.nearest(start, "the start")
    memory = Memory.borrow(binding)
    state = State(instance, memory, retractions, rng, monitor)
    for k, (manifold, target) in enumerate(zip(state.manifolds, state.point.blocks, strict=True)):
        target[...] = manifold.random_point(rng) if given is None else given[k]
    if given is None and tuning.paths.scaled_start:
        fit_to_units(state)

    units = UserUnits(shared_units(state, options), state.point)
    if units.sizes:
        instance = instance.in_units(units.sizes)
        memory = Memory(instance.pullback_binding if options.minimizes else instance.binding)
        state = State(instance, memory, retractions, rng, monitor)
        units.convert(state.point)
    resume(state, x0, options)

    tolerance = Tolerance(state, options.tol)
    stepper, description = _stepper(state, tolerance, options, is_random_start=x0 is None)
    choices = {"method": description}
    if units.sizes:
        choices["rescaled"] = ", ".join(instance.variables.names[k] for k in units.sizes)

    def finish(result: Result) -> None:
        leave_for_later(state, result, options)
        if result.success:
            memory.hand_back()

    return Plan(Unconstrained(Iteration(state, tolerance, stepper, options), units, options), choices, finish)


def _stepper(
    state: State, tolerance: Tolerance, options: Options, is_random_start: bool
) -> tuple[Stepper, str]:
    if not options.minimizes:
        directions, solver = Directions(state, options), f"linear solver: {_named(options.linear_solver)}"
        if options.method in _PUBLISHED:
            return Published(state, tolerance, directions, options), f"{_PUBLISHED[options.method]}; {solver}"
        description = f"inexact Newton with a line search and Levenberg-Marquardt steps; {solver}"
        return Safeguarded(state, tolerance, directions, options), description

    newton = partial(TrustRegion, state, tolerance, options)
    problem = eigenproblem_of(state, options.preconditioner)
    if problem is None or not tuning.paths.davidson:
        return newton(is_random_start), "Newton trust region, with Steihaug-Toint steps"
    if suits_lanczos(problem, options.preconditioner) and tuning.paths.lanczos:
        return Fallback(LanczosSteps(tolerance, problem, is_random_start), newton), "thick-restart Lanczos"
    if problem.is_small:
        return Fallback(WholeSolve(tolerance, problem), newton), "LAPACK's eigensolver"
    return Fallback(DavidsonSteps(tolerance, problem, is_random_start, options), newton), "block Davidson"
