"""Runs a linear solver with the signature of SciPy's on Newton's equation."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse.linalg as sla

from ...errors import DataError
from ...linear.krylov import Preconditioner, Vector
from ...preconditioning.control import Preconditioning
from ...runtime.derivative import map_vectors
from ..state import State

# These take any preconditioner. Any other solver of a self-adjoint equation may need a definite one.
_GENERAL = (sla.gmres, sla.lgmres, sla.gcrotmk, sla.bicgstab, sla.cgs, sla.tfqmr)


class _MakeWay(Exception):
    """Ends a solver from inside its operator, which is the only place where it can be reached."""


class UserSolver:
    def __init__(self, state: State, function: Callable[..., Any]) -> None:
        self.state, self.function = state, function
        inner = function
        while isinstance(inner, partial):
            inner = inner.func
        self.name: str = getattr(function, "__name__", "user")
        self.is_general, self.takes_preconditioner = inner in _GENERAL, _accepts(function, "M")

    def improve(
        self, step: Vector, residual: Vector, tolerance: float, preconditioning: Preconditioning
    ) -> int:
        """Adds to `step` a solution for `residual`, unless a set-up comes due first. Gives the products."""
        state, point, size = self.state, self.state.point, self.state.layout.size
        before, norm = point.products, math.sqrt(state.space.dot(residual, residual))

        def product(v: Vector, out: Vector) -> None:
            point.product(v, out)
            # Its residual cannot be seen, and SciPy's own vector work is several times ours.
            if preconditioning.watch(math.nan, passes=30):
                raise _MakeWay

        def operator(apply: Preconditioner, adjoint: Preconditioner) -> sla.LinearOperator:
            def wrapped(function: Preconditioner, v: Vector) -> Vector:
                function(
                    point.project(np.array(v, np.float64).ravel(), np.empty(size)), out := np.empty(size)
                )
                return out

            both = (partial(map_vectors, partial(wrapped, function), size) for function in (apply, adjoint))
            return sla.LinearOperator((size, size), *both, dtype=np.float64)

        options: dict[str, Any] = {"rtol": tolerance / norm} if _accepts(self.function, "rtol") else {}
        if self.takes_preconditioner and (apply := preconditioning.apply) is not None:
            options["M"] = operator(apply, apply)
        try:
            answer = self.function(operator(product, point.adjoint), residual / norm, **options)
        except _MakeWay:
            return point.products - before
        solution = np.array(answer[0] if isinstance(answer, tuple) else answer, np.float64).ravel()
        if solution.shape != (size,):
            raise DataError(
                f"linear_solver must return (x, info) with x of length {size}, not {solution.size}"
            )
        state.space.combine(step, 1.0, step, norm, solution)
        return max(point.products - before, 1)


def _accepts(function: Any, keyword: str) -> bool:
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return True
    return keyword in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())
