"""minimize, maximize and find_zero: they put the parts of a run together."""

from __future__ import annotations

import contextlib
from functools import partial
from typing import Any

import numpy as np

from ..errors import DataError
from ..guesses import SOLVER_OPTIONS, correcting
from ..native.blas import limited_blas
from ..preconditioning.control import Choice
from ..results.result import Result
from ..runtime.instance import Instance
from ..runtime.model import Model, constraints_of, instance_of, negated
from ..runtime.variables import Ambient, Retraction, Seed
from .constrained import solve_constrained
from .directions.newton_krylov import Directions
from .driver import Loop, Stepper
from .eigen import (
    Accelerated,
    LanczosSteps,
    SubspaceSteps,
    eigenproblem_of,
    restriction_for,
    suits_lanczos,
)
from .globalization.line_search import Published, Safeguarded
from .globalization.trust_region import TrustRegion
from .options import Callback, LinearSolver, Options
from .progress import Progress, ProgressBar
from .scaling.start import fit_to_units
from .scaling.units import shared_units
from .state import Memory, State
from .together import solve_together
from .verdict.stopping import Stopping
from .warm_start import bequeath, inherit


@correcting(SOLVER_OPTIONS)
def minimize(
    model: Model,
    x0: Ambient | Result | None = None,
    *,
    seed: Seed = None,
    tol: float | None = None,
    max_iterations: int = 2000,
    max_time: float | None = None,
    retraction: Retraction = None,
    preconditioner: Choice = "auto",
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Find a local minimum of the model's cost, by a Newton trust-region method.

    x0: a point or an earlier Result; by default a random point drawn from `seed`.
    tol: an absolute bound on the gradient's norm, and on any violation. The default scales with the problem.
    max_time: seconds.
    retraction: a name, or a dict of names by variable.
    preconditioner: "auto", "jacobi", "block-jacobi", "amg", "direct", None, a LinearOperator, or a function
        of (r) or (x, r).
    callback: gets an object with x, fun, residual_norm and nit after each step; True stops the run.
    """
    instance = instance_of(model)
    if not instance.has_cost:
        raise DataError("this problem is a vector field and has no cost to minimize; use find_zero")
    options = instance.binding.ranks.call(
        Options,
        minimizes=True,
        seed=seed,
        tol=tol,
        max_iterations=max_iterations,
        max_time=max_time,
        retraction=retraction,
        preconditioner=preconditioner,
        callback=callback,
        progress=progress,
    )
    if (constraints := constraints_of(model)) is not None:
        return solve_constrained(instance, constraints, x0, options)
    return _solve(instance, x0, options)


@correcting(SOLVER_OPTIONS)
def maximize(
    model: Model,
    x0: Ambient | Result | None = None,
    *,
    seed: Seed = None,
    tol: float | None = None,
    max_iterations: int = 2000,
    max_time: float | None = None,
    retraction: Retraction = None,
    preconditioner: Choice = "auto",
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Find a local maximum, as `minimize` does for the negative cost. `fun` is the cost as written."""
    instance = instance_of(model)
    if not instance.has_cost:
        raise DataError("this problem is a vector field and has no cost to maximize; use find_zero")
    options = instance.binding.ranks.call(
        Options,
        minimizes=True,
        is_negated=True,
        seed=seed,
        tol=tol,
        max_iterations=max_iterations,
        max_time=max_time,
        retraction=retraction,
        preconditioner=preconditioner,
        callback=callback,
        progress=progress,
    )
    if (constraints := constraints_of(model)) is not None:
        return solve_constrained(instance, constraints, x0, options)
    return _solve(negated(model), x0, options)


@correcting(SOLVER_OPTIONS)
def find_zero(
    model: Model,
    x0: Ambient | Result | None = None,
    *,
    seed: Seed = None,
    tol: float | None = None,
    max_iterations: int = 2000,
    max_time: float | None = None,
    retraction: Retraction = None,
    preconditioner: Choice = "auto",
    callback: Callback | None = None,
    progress: bool = False,
    method: str = "auto",
    theta: float | None = None,
    sigma: float = 1e-3,
    linear_solver: LinearSolver = "auto",
) -> Result:
    """Find a zero of the model's field: for a cost, a critical point of any kind. See also `minimize`.

    method: "auto", or the published "newton", "damped" and "modified" (Algorithms 1 to 3).
    theta: the least cosine between Newton's direction and −grad ½‖X‖². 1e-3 for "modified", 0 for "auto".
    sigma: the Armijo constant, between 0 and ½.
    linear_solver: "auto", "minres", "gmres", "sylvester", or a function like SciPy's solvers.
    """
    instance = instance_of(model)
    if constraints_of(model) is not None:
        raise DataError("find_zero takes no problem with constraints; use minimize or maximize")
    options = instance.binding.ranks.call(
        Options,
        minimizes=False,
        seed=seed,
        tol=tol,
        max_iterations=max_iterations,
        max_time=max_time,
        retraction=retraction,
        preconditioner=preconditioner,
        callback=callback,
        progress=progress,
        method=method,
        theta=theta,
        sigma=sigma,
        linear_solver=linear_solver,
    )
    return _solve(instance, x0, options)


def _stepper(state: State, stopping: Stopping, options: Options, is_random_start: bool) -> Stepper:
    if options.minimizes:
        newton = partial(TrustRegion, state, stopping, options)
        problem = eigenproblem_of(state, options.preconditioner)
        if problem is not None and suits_lanczos(problem, options.preconditioner):
            return LanczosSteps(state, stopping, problem, is_random_start, newton)
        if problem is not None:
            return SubspaceSteps(state, stopping, options, problem, is_random_start, newton)
        if (restriction := restriction_for(state)) is not None:
            return Accelerated(state, newton(is_random_start), restriction, _solve_restricted)
        return newton(is_random_start)
    method = Safeguarded if options.method == "auto" else Published
    return method(state, stopping, Directions(state, options), options)


def _solve_restricted(instance: Instance, x0: Ambient, tol: float, steps: int) -> Result:
    unset: dict[str, Any] = dict.fromkeys(("seed", "max_time", "retraction", "preconditioner", "callback"))
    return _solve(
        instance, x0, Options(minimizes=True, tol=tol, max_iterations=steps, progress=False, **unset)
    )


def _solve(instance: Instance, x0: Ambient | Result | None, options: Options) -> Result:
    if instance.binding.layout.span.is_split:
        return solve_together(_run, instance, x0, options)
    if isinstance(options.preconditioner, str) and options.preconditioner == "gamg":
        raise DataError('preconditioner="gamg" is for data given as rs.Rows; use "amg"')
    return _run(instance, x0, options)


def _run(instance: Instance, x0: Ambient | Result | None, options: Options) -> Result:
    variables, seed = instance.variables, options.seed
    binding = instance.pullback_binding if options.minimizes else instance.binding
    retractions = variables.retractions(options.retraction)
    # With a start and no seed, a run is still repeatable.
    rng = np.random.default_rng(1 if seed is None and x0 is not None else seed)

    with contextlib.ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))
        stack.enter_context(limited_blas(keep_numpy_threads=binding.keeps_blas_threads))
        # Any sooner, one norm would leave BLAS's threads spinning for a tenth of a second.
        start = x0.x if isinstance(x0, Result) else x0
        given = None if start is None else variables.on_manifold(start, "the start")
        memory = Memory.borrow(binding)
        display = ProgressBar() if options.progress else Progress()
        stack.callback(display.close)
        state = State(instance, memory, retractions, rng, options.max_time, display)
        for k, (manifold, target) in enumerate(zip(state.manifolds, state.point.blocks, strict=True)):
            target[...] = manifold.random_point(rng) if given is None else manifold.normalize(given[k])
        if given is None:
            fit_to_units(state)
        elif seed is not None:
            # A start drawn from the same seed must not be parallel to the run's own noise.
            state.rng = rng.spawn(1)[0]
        if units := shared_units(state, options):
            instance, original = instance.in_units(units), state
            memory = Memory(instance.pullback_binding if options.minimizes else instance.binding)
            state = State(instance, memory, retractions, state.rng, options.max_time, display)
            state.take_over(original, units)
        inherit(state, x0, options)
        stopping = Stopping(state, None if options.tol is None else float(options.tol))
        result = Loop(state, stopping, _stepper(state, stopping, options, x0 is None), options).solve()
    bequeath(state, result, options)
    if result.success:
        memory.hand_back()
    return result
