"""The verdict on a problem that is too large for dense matrices.

The subproblem's own judge has found its Newton correction negligible. What remains of the correction of the
optimality conditions is the step that closes the residuals. A flat variable has no scale to compare that
with, since it may have an offset, so there they must be down to rounding.
"""

from __future__ import annotations

import math

import numpy as np

from ...runtime.constraints import Blocks
from ..verdict.noise import SIGNIFICANT
from ..verdict.rounding import EPSILON, FLOOR, LIMIT
from .curvature import Curvature, by_products
from .penalty import STIFFEST
from .scaling import VANISHING, Scaling, length_of
from .subproblems import Subproblems

# Where the manifolds give every variable a scale, a residual is closed at this share of its terms.
CLOSED = 1e-9


def _without(x: Blocks, negligible: float) -> Blocks:
    return [block * (np.abs(block) > negligible) for block in x]


class LargeJudge:
    """Each entry of a constraint is judged by its own terms, unless there is a `tol`."""

    def __init__(self, subproblems: Subproblems, scaling: Scaling, first_length: float) -> None:
        self._subproblems, self._scaling, self._first_length = subproblems, scaling, first_length
        self._constraints, self._tol = subproblems.constraints, subproblems.options.tol
        self._share = 0.0 if subproblems.has_offsets else CLOSED

    def _negligible(self, x: Blocks) -> float:
        """For an entry of x."""
        length = max(length_of(x), VANISHING * self._first_length)
        return VANISHING * length / math.sqrt(sum(block.size for block in x))

    def are_closed(self, x: Blocks, residuals: np.ndarray, shifts: np.ndarray, margin: float = 1.0) -> bool:
        if self._tol is not None:
            return bool(np.all(np.abs(residuals) <= self._tol))
        scaling = self._scaling
        tolerances = max(margin * self._share, FLOOR) * scaling.terms + EPSILON * np.abs(shifts)
        if not (is_open := ~(np.abs(residuals) <= tolerances)).any():
            return True
        # Terms can vanish with the residual, as at a bound of zero. Exact zeros must then close it.
        negligible = margin * self._negligible(x)
        if not np.all(np.abs(residuals[is_open]) <= negligible * scaling.slopes[is_open]):
            return False
        cleaned = _without(x, negligible)
        return bool(np.all((np.abs(scaling.residuals(cleaned, shifts)) <= tolerances)[is_open]))

    def is_stationary(self, x: Blocks, multipliers: np.ndarray) -> bool:
        """A high penalty magnifies rounding errors in the multipliers, which the subproblem allows."""
        if self._tol is not None:
            return True
        cost = self._subproblems.cost_scales(x)
        with self._subproblems.lagrangian(x, multipliers) as state:
            residual = state.point.residual_norm
        # Without a gradient to balance, the multipliers are all but zero.
        return residual <= LIMIT * cost.gradient + STIFFEST * FLOOR * cost.sensitivity or not cost.gradient

    def curvature(
        self, x: Blocks, multipliers: np.ndarray, weights: np.ndarray, shifts: np.ndarray
    ) -> Curvature:
        """What the subproblem's own search may have missed, at inequalities that bear no force."""
        scaling, forces = self._scaling, multipliers.real
        blur = SIGNIFICANT * (
            max(self._share, FLOOR) * scaling.terms + scaling.slopes * self._negligible(x)
        ) + (self._tol or 0)
        least = LIMIT * self._subproblems.cost_scales(x).gradient / math.sqrt(sum(block.size for block in x))
        is_free = self._constraints.is_inequality & (
            (forces <= weights * blur) | (forces * scaling.slopes <= least)
        )
        if not np.any(is_free & ((forces > 0) | (self._constraints.values(x).real >= -blur))):
            return None
        return by_products(
            self._subproblems, _without(x, SIGNIFICANT * self._negligible(x)), weights * ~is_free, shifts
        )
