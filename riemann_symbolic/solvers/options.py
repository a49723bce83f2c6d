"""The options of a run, checked once."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import DataError
from ..preconditioning.control import CHOICES, Choice
from ..results.result import Iterate
from ..runtime.variables import Retraction, Seed

METHODS = ("auto", "modified", "damped", "newton")
LINEAR_SOLVERS = ("auto", "minres", "gmres", "sylvester")

Callback = Callable[[Iterate], object]
# A name, or a function with the signature of SciPy's solvers.
LinearSolver = str | Callable[..., Any]


@dataclass(frozen=True, kw_only=True)
class Options:
    """`minimize` and `find_zero` explain them."""

    minimizes: bool
    seed: Seed = None
    tol: float | None = None
    max_iterations: int = 0
    max_time: float | None = None
    retraction: Retraction = None
    preconditioner: Choice = "auto"
    callback: Callback | None = None
    progress: bool = False
    # Whether the run's cost is the negative of the user's, which is the one that is reported.
    is_negated: bool = False
    method: str = "auto"
    theta: float | None = None
    sigma: float = 1e-3
    linear_solver: LinearSolver = "auto"

    def __post_init__(self) -> None:
        _check_choice("method", self.method, METHODS)
        if not callable(self.linear_solver):
            _check_choice("linear_solver", self.linear_solver, LINEAR_SOLVERS)
        _check_number("sigma", self.sigma, lambda v: 0 < v < 0.5, "between 0 and 0.5")
        if self.theta is not None:
            _check_number("theta", self.theta, lambda v: 0 <= v <= 1, "from 0 to 1")
        for name, value in (("tol", self.tol), ("max_time", self.max_time)):
            if value is not None:
                _check_number(name, value, lambda v: v >= 0, "that is not negative")
        _check_number(
            "max_iterations",
            self.max_iterations,
            lambda v: v >= 0 and v % 1 == 0,
            "that is whole and not negative",
        )
        if isinstance(self.preconditioner, str):
            _check_choice("preconditioner", self.preconditioner, CHOICES)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function, not {type(self.callback).__name__}")


def _check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def _check_number(name: str, value: object, is_valid: Callable[[Any], bool], wanted: str) -> None:
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not is_valid(value):
        raise DataError(f"{name} must be a number {wanted}, not {value!r}")
