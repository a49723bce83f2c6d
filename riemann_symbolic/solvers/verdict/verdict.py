"""What the judge says of a point."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...results.result import MESSAGES, Status
from ..monitor import Halt
from ..state import Vector
from .correction import Solve
from .entries import Unresolved
from .modes import Modes
from .rounding import EPSILON, LIMIT


class Verdict(NamedTuple):
    # Whether no step could improve the point. It is then a solution, unless there is an objection.
    is_settled: bool
    # Estimated, relative to the point.
    error: float = math.nan
    objection: Halt | None = None
    # What is left to do: a step, with the rounding error of the cost; or the entries that are not yet small.
    correction: Vector | None = None
    cost_noise: float = 0.0
    entries: Unresolved | None = None
    # Whether a direction without curvature was seen.
    is_degenerate: bool = False
    # How the correction was solved for, unless by LAPACK.
    solve: Solve | None = None
    # Whether nothing can be told before the residual is down to rounding.
    is_premature: bool = False
    # If the derivative was decomposed.
    modes: Modes | None = None

    @property
    def message(self) -> str:
        if math.isnan(self.error):
            flat = "The field vanishes, and what is left of Newton's correction lies in flat directions."
            return flat if self.is_degenerate else MESSAGES[Status.CONVERGED]
        aside = "Flat directions aside, " * self.is_degenerate
        return (
            f"{aside}Newton's correction bounds the relative error by about {max(self.error, EPSILON):.0e}."
        )


NOT_JUDGED, SOLVED = Verdict(False), Verdict(True)


def undecided() -> Verdict:
    message = (
        "The residual is down to rounding, but Newton's equation could not be solved here, so the error of "
        "the point is unknown. Use a stronger preconditioner, or give a tol."
    )
    return Verdict(True, objection=Halt(Status.STEP_TOO_SMALL, message))


def settled(error: float) -> Verdict:
    if not error > LIMIT:
        return Verdict(True, error)
    message = (
        f"Accuracy is lost: rounding leaves the point uncertain by about {min(error, 1):.0e} of itself. "
        "The problem is nearly singular in a way that no choice of units removes, or its terms cancel. "
        "Change the basis, centre the data, or regularise. A tol accepts the point as it is."
    )
    return Verdict(True, error, Halt(Status.STEP_TOO_SMALL, message))
