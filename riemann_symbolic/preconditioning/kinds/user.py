"""Adapts a user's function or LinearOperator to the solvers' coordinates."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from ...errors import DataError
from ...linear.krylov import Preconditioner, Vector
from ..interface import Host


def adapt(site: Host, given: Any) -> Preconditioner:
    if hasattr(given, "shape"):
        return _from_operator(site, aslinearoperator(given))
    if not callable(given):
        raise TypeError(
            f"preconditioner must be a name, None, a function or a LinearOperator, not {type(given).__name__}"
        )
    variables, takes_point = site.variables, _required_arguments(given) >= 2

    def apply(r: Vector, out: Vector) -> None:
        tangent = variables.wrap(site.layout.blocks(site.point.apply("to_tangent", r, np.empty_like(r))))
        if takes_point:
            result = given(variables.wrap(site.layout.blocks(site.point.x.copy())), tangent)
        else:
            result = given(tangent)
        if site.layout.span.any(_has_overflowed(result)):
            out.fill(np.nan)
            return
        site.point.apply(
            "to_coordinates", site.layout.join(variables.unwrap(result, "the preconditioner's result")), out
        )

    return apply


def _has_overflowed(result: Any) -> bool:
    """Any other fault of it is left to the checks of a tangent."""
    parts = result.values() if isinstance(result, Mapping) else [result]
    return any(isinstance(a, np.ndarray) and a.dtype.kind in "fc" and not np.isfinite(a).all() for a in parts)


def _required_arguments(function: Any) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(
        p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters
    )


def _from_operator(site: Host, operator: Any) -> Preconditioner:
    layout = site.layout
    by_columns = operator.shape != (layout.size,) * 2
    if by_columns and (len(layout.shapes) > 1 or operator.shape != (layout.shapes[0][0],) * 2):
        raise DataError(
            f"the preconditioner has shape {operator.shape}, but the problem has {layout.size} coordinates"
        )

    raw = site.space.take()

    def apply(r: Vector, out: Vector) -> None:
        source, target = (
            layout.blocks(v)[0].reshape(layout.shapes[0]) if by_columns else v for v in (r, raw)
        )
        target[...] = operator @ source.copy()
        site.point.project(raw, out)

    return apply
