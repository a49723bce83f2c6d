"""Adapts a user's function or LinearOperator to the solvers' coordinates."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from ..errors import DataError
from ..linear.krylov import Preconditioner, Vector
from .run import Run


def adapt(run: Run, given: Any) -> Preconditioner:
    if hasattr(given, "shape"):
        return _from_operator(run, aslinearoperator(given))
    if not callable(given):
        raise TypeError(
            f"preconditioner must be a name, None, a function or a LinearOperator, not {type(given).__name__}"
        )
    variables, takes_point = run.variables, _required_arguments(given) >= 2

    def apply(r: Vector, out: Vector) -> None:
        tangent = variables.wrap(run.layout.blocks(run.point.apply("to_tangent", r, np.empty_like(r))))
        if takes_point:
            result = given(variables.wrap(run.layout.blocks(run.point.x.copy())), tangent)
        else:
            result = given(tangent)
        run.point.apply(
            "to_coordinates", run.layout.join(variables.unwrap(result, "the preconditioner's result")), out
        )

    return apply


def _required_arguments(function: Any) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(
        p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters
    )


def _from_operator(run: Run, operator: Any) -> Preconditioner:
    layout = run.layout
    by_columns = operator.shape != (layout.size,) * 2
    if by_columns and (len(layout.shapes) > 1 or operator.shape != (layout.shapes[0][0],) * 2):
        raise DataError(
            f"the preconditioner has shape {operator.shape}, but the problem has {layout.size} coordinates"
        )

    raw = run.space.take()

    def apply(r: Vector, out: Vector) -> None:
        result = operator @ (layout.blocks(r)[0] if by_columns else r).copy()
        (layout.blocks(raw)[0] if by_columns else raw)[...] = result
        run.point.project(raw, out)

    return apply
