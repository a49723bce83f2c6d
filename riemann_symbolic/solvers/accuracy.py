"""Whether a residual that is down to its rounding error says anything about the point.

It does not if the rounding error has risen to meet it.
"""

from __future__ import annotations

import math

import numpy as np

from . import rounding
from .result import Status
from .run import Halt, Run

# A metric without units gives errors a meaning. A solution must be right to this.
_LEAST_ACCURACY = 1e-6
# A solution's residual is at least this many times smaller than that of points that are plainly none.
_CONTRAST = 100
# A variable's own size explains its residual if that is below this share of the response to it.
_EXPLAINED = 1e-7
# Growth by this factor, with nothing gained, is divergence.
_GROWN = 1e6


def lost_digits(run: Run) -> Halt | None:
    """For a variable such as an SPD matrix, whose entries may be too coarse to resolve it in its metric."""
    for k, factor in enumerate(run.factors):
        if factor.has_ambient_metric or not (residual := np.linalg.norm(run.point.field[run.parts[k]])):
            continue
        error = residual / np.float64(rounding.stiffness(run, k) * factor.length_scale(run.point.blocks[k]))
        if _LEAST_ACCURACY < error < math.inf:
            return Halt(
                Status.STEP_TOO_SMALL,
                f"Accuracy is lost: rounding leaves {run.variables.names[k]!r} uncertain by about {error:.0e} "
                "or more, relative to its own eigenvalues. It or the data is nearly singular, in a way that "
                "no scaling of rows and columns removes. Change the basis, or regularise.",
            )
    return None


def drowned(run: Run, scale: float) -> Halt | None:
    """For a run on compact manifolds that has settled at the rounding error inside its expression."""
    if not run.is_bounded or run.point.residual_norm <= _LEAST_ACCURACY * scale:
        return None
    return Halt(
        Status.STEP_TOO_SMALL,
        "Accuracy is lost: the field is all rounding error here, and that is too large to locate a solution. "
        "Look for terms that cancel, or for rows of a mass matrix in very different units.",
    )


def halt_if_swamped(run: Run) -> None:
    """For a flat variable that is so large that the rest of the problem drowns in its rounding error."""
    for k, factor in enumerate(run.factors):
        if factor.is_constrained or not (residual := float(np.linalg.norm(run.point.field[run.parts[k]]))):
            continue
        at_origin = _residual_when_scaled(run, k, 0.0)
        if 0 < at_origin < math.inf:
            has_gained = at_origin > _CONTRAST * residual
        else:
            has_grown = k in run.start and np.abs(run.point.blocks[k]).max() > _GROWN * np.abs(run.start[k]).max()
            has_gained = not has_grown or run.initial_residual > _CONTRAST * residual
        if has_gained or _residual_when_scaled(run, k, 0.5) > _CONTRAST * residual:
            continue
        if residual < _EXPLAINED * rounding.sensitivity(run, only=k):
            raise Halt(Status.UNBOUNDED)


def _residual_when_scaled(run: Run, k: int, factor: float) -> float:
    run.trial.x[:] = run.point.x
    run.trial.blocks[k] *= factor
    return float(np.linalg.norm(run.trial.field[run.parts[k]])) if run.try_point() else math.nan
