"""minimize, maximize and find_zero."""

from __future__ import annotations

import contextlib

import numpy as np

from ..errors import DataError
from ..guesses import SOLVER_OPTIONS, correcting
from ..preconditioning.control import Choice
from ..results.result import Result
from ..runtime.constraints import Constraints
from ..runtime.instance import Instance
from ..runtime.model import Model, constraints_of, instance_of, negated
from ..runtime.variables import Ambient, Retraction, Seed
from .driver import drive
from .monitor import Monitor
from .options import Callback, LinearSolver, Options
from .plan import Start, plan
from .progress import Progress, ProgressBar
from .together import solve_together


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
    tol: an absolute bound on the gradient's norm, and on any violation. By default the run goes on
        until Newton's correction shows the point to be accurate.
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
    return _solve(instance, x0, options, constraints_of(model))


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
    constraints = constraints_of(model)
    return _solve(negated(model) if constraints is None else instance, x0, options, constraints)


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


def _solve(instance: Instance, x0: Start, options: Options, constraints: Constraints | None = None) -> Result:
    if instance.binding.layout.span.is_split:
        return solve_together(_run, instance, x0, options)
    if isinstance(options.preconditioner, str) and options.preconditioner == "gamg":
        raise DataError('preconditioner="gamg" is for data given as rs.Rows; use "amg"')
    return _run(instance, x0, options, constraints)


def _run(instance: Instance, x0: Start, options: Options, constraints: Constraints | None = None) -> Result:
    with np.errstate(all="ignore"), contextlib.ExitStack() as resources:
        progress = ProgressBar() if options.progress else Progress()
        monitor = Monitor(instance.binding.ranks, options.max_iterations, options.max_time, progress)
        resources.callback(monitor.close)
        method, choices, finish = plan(instance, constraints, x0, options, monitor, resources)
        result = drive(method, monitor, options, choices)
    finish(result)
    return result
