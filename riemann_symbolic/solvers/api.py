"""minimize and find_zero: they check their options, and put the parts of a run together."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import DataError
from ..native.blas import limited_blas
from ..runtime.model import Model, instance_of
from ..runtime.variables import Ambient, Retraction, Seed
from .directions import LINEAR_SOLVERS, Directions
from .line_search import METHODS, Published, Safeguarded
from .loop import Iterate, Loop, Stepper
from .preconditioning import CHOICES
from .progress import Progress, ProgressBar
from .result import Result
from .run import Memory, Run
from .stopping import Stopping
from .trust_region import TrustRegion

Callback = Callable[[Iterate], Any] | None


def minimize(
    model: Model,
    x0: Ambient | Result | None = None,
    *,
    seed: Seed = None,
    tol: float | None = None,
    max_iterations: int = 2000,
    max_time: float | None = None,
    retraction: Retraction = None,
    preconditioner: Any = "auto",
    callback: Callback = None,
    progress: bool = False,
) -> Result:
    """Find a local minimum of the model's cost, by a Newton trust-region method.

    x0: a point or an earlier Result; by default a random point drawn from `seed`.
    tol: an absolute bound on the gradient's norm. The default scales with the problem.
    max_time: seconds.
    retraction: a name, or a dict of names by variable.
    preconditioner: "auto", "jacobi", "amg", "direct", None, a LinearOperator, or a function of (r) or (x, r).
    callback: gets an object with x, fun, residual_norm and nit after each step; True stops the run.
    """
    if not instance_of(model).has_cost:
        raise DataError("this problem is a vector field and has no cost to minimize; use find_zero")

    def stepper(run: Run, stopping: Stopping) -> Stepper:
        return TrustRegion(run, stopping, preconditioner, is_random_start=x0 is None)

    return _solve(
        model,
        x0,
        stepper,
        True,
        seed,
        tol,
        max_iterations,
        max_time,
        retraction,
        preconditioner,
        callback,
        progress,
    )


def find_zero(
    model: Model,
    x0: Ambient | Result | None = None,
    *,
    seed: Seed = None,
    tol: float | None = None,
    max_iterations: int = 2000,
    max_time: float | None = None,
    retraction: Retraction = None,
    preconditioner: Any = "auto",
    callback: Callback = None,
    progress: bool = False,
    method: str = "auto",
    theta: float | None = None,
    sigma: float = 1e-3,
    linear_solver: Any = "auto",
) -> Result:
    """Find a zero of the model's field: for a cost, a critical point of any kind. See also `minimize`.

    method: "auto", or the published "newton", "damped" and "modified" (Algorithms 1 to 3).
    theta: the least cosine between Newton's direction and −grad ½‖X‖². 1e-3 for "modified", 0 for "auto".
    sigma: the Armijo constant, between 0 and ½.
    linear_solver: "auto", "minres", "gmres", "sylvester", or a function like SciPy's solvers.
    """
    instance_of(model)
    _check_choice("method", method, METHODS)
    if not callable(linear_solver):
        _check_choice("linear_solver", linear_solver, LINEAR_SOLVERS)
    _check_number("sigma", sigma, lambda v: 0 < v < 0.5, "between 0 and 0.5")
    if theta is not None:
        _check_number("theta", theta, lambda v: 0 <= v <= 1, "from 0 to 1")

    def stepper(run: Run, stopping: Stopping) -> Stepper:
        directions = Directions(run, linear_solver, preconditioner)
        if method == "auto":
            return Safeguarded(run, stopping, directions, sigma, theta or 0.0)
        return Published(run, stopping, directions, sigma, method, 1e-3 if theta is None else theta)

    return _solve(
        model,
        x0,
        stepper,
        False,
        seed,
        tol,
        max_iterations,
        max_time,
        retraction,
        preconditioner,
        callback,
        progress,
    )


def _check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def _check_number(name: str, value: Any, is_valid: Callable[[Any], bool], wanted: str) -> None:
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not is_valid(value):
        raise DataError(f"{name} must be a number {wanted}, not {value!r}")


def _solve(
    model: Model,
    x0: Any,
    make_stepper: Callable[[Run, Stopping], Stepper],
    minimizes: bool,
    seed: Seed,
    tol: float | None,
    max_iterations: int,
    max_time: float | None,
    retraction: Retraction,
    preconditioner: Any,
    callback: Callback,
    progress: bool,
) -> Result:
    for name, value in (("tol", tol), ("max_time", max_time)):
        if value is not None:
            _check_number(name, value, lambda v: v >= 0, "that is not negative")
    _check_number(
        "max_iterations", max_iterations, lambda v: v >= 0 and v % 1 == 0, "that is whole and not negative"
    )
    if isinstance(preconditioner, str):
        _check_choice("preconditioner", preconditioner, CHOICES)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {type(callback).__name__}")
    instance = instance_of(model)
    variables, binding = instance.variables, instance.pullback_binding if minimizes else instance.binding
    retractions = variables.retractions(retraction)
    # With a start and no seed, a run is still repeatable.
    rng = np.random.default_rng(1 if seed is None and x0 is not None else seed)
    given = None if x0 is None else variables.on_manifold(x0.x if isinstance(x0, Result) else x0, "the start")

    with contextlib.ExitStack() as stack:
        display = ProgressBar() if progress else Progress()
        stack.callback(display.close)
        stack.enter_context(np.errstate(all="ignore"))
        stack.enter_context(limited_blas(keep_numpy_threads=binding.prefers_blas))
        memory = Memory.borrow(binding)
        run = Run(instance, memory, retractions, rng, math.inf if max_time is None else max_time, display)
        for k, (factor, target) in enumerate(zip(run.factors, run.point.blocks, strict=True)):
            target[...] = factor.random_point(rng) if given is None else factor.normalize(given[k])
        if given is not None and seed is not None:
            # A start drawn from the same seed must not be parallel to the run's own noise.
            run.rng = rng.spawn(1)[0]
        stopping = Stopping(run, None if tol is None else float(tol))
        result = Loop(run, stopping, make_stepper(run, stopping), minimizes).solve(max_iterations, callback)
    if result.success:
        memory.hand_back()
    return result
