"""Units in which one step can serve all variables of a product.

A step has one length. Beside a flat variable of size 1e12, any length that moves it would throw a unit vector
anywhere. So such a variable is measured in a unit of its own size.
"""

from __future__ import annotations

import math

from . import rounding
from .options import Options
from .run import Run

# Up to this ratio of sizes the steps adapt, which is cheaper than compiling the cost in other units.
_BEARABLE = 2.0**14


def shared_units(run: Run, options: Options) -> list[float] | None:
    """One for each variable, from the start; None if the user's will do, or must."""
    # The published methods, and the user's own solvers and tolerance, refer to the variables as they are.
    is_plain = options.method == "auto" and options.tol is None and isinstance(options.linear_solver, str)
    is_plain &= options.preconditioner is None or isinstance(options.preconditioner, str)
    flat = [k for k, factor in enumerate(run.factors) if not factor.is_constrained]
    if not (is_plain and run.has_cost and 0 < len(flat) < len(run.factors)):
        return None
    units = [1.0] * len(run.factors)
    for k in flat:
        if _BEARABLE < (size := _size(run, k)) < math.inf:
            # A power of two changes no digit.
            units[k] = 2.0 ** round(math.log2(size))
    return units if max(units) > 1 else None


def _size(run: Run, k: int) -> float:
    """Of a typical entry. A variable that starts at zero has that of its first step."""
    if size := rounding.typical(run.point.x[run.parts[k]]):
        return size
    if not run.point.evaluate() or not (stiffness := rounding.stiffness(run, k)):
        return 0.0
    return rounding.typical(run.point.field[run.parts[k]]) / stiffness
