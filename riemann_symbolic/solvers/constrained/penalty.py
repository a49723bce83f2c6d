"""The penalty of each constraint. A larger one makes its multipliers converge faster, and the subproblems
harder and noisier. So it grows only while that constraint is among those that hold the run up."""

from __future__ import annotations

import math

import numpy as np

from ..verdict.rounding import EPSILON, LIMIT
from .subproblems import CostScales

# It grows by ALGENCAN's γ, unless it is no longer soft and the distance has fallen by that factor.
_GROWTH = 10.0
# The factor where a step takes more than this many products, since their number grows with the penalty.
_SLIGHT_GROWTH, _CHEAP = 3.0, 25
# It multiplies rounding errors, which may reach this share of the gradient's tolerance. It may always be this
# many times the cost's own curvature.
_NOISE, STIFFEST = 0.03, 1e3


class Penalty:
    def __init__(self, cost: CostScales, length: float, softness: float, count: int) -> None:
        """Each starts at the cost's own curvature, over `softness`."""
        self._curvature = max(cost.gradient, cost.sensitivity) / length or 1.0
        self.values, self._lags = np.full(count, self._curvature / softness), np.ones(count, bool)
        self._is_capped, self._last_distance = False, math.inf

    @property
    def _weakest(self) -> float:
        return float(self.values[self._lags].min())

    @property
    def is_soft(self) -> bool:
        """Whether it is below the cost's own curvature, and so does not harm the subproblems' condition."""
        return self._weakest < self._curvature and not self._is_capped

    @property
    def outweighs_cost(self) -> bool:
        return self._is_capped or self._weakest >= STIFFEST * self._curvature

    def update(self, distances: np.ndarray, products_per_step: float) -> bool:
        """After a subproblem; gives whether it has grown."""
        growth = _GROWTH if products_per_step < _CHEAP else _SLIGHT_GROWTH
        distance, self._lags = float(np.linalg.norm(distances)), ~(_GROWTH * distances < distances.max())
        is_slow, self._last_distance = self.is_soft or growth * distance > self._last_distance, distance
        self.values[self._lags] *= growth if is_slow else 1.0
        return is_slow

    def strengthen(self) -> None:
        self.values *= _GROWTH

    def cap(self, cost: CostScales, reach: float, tol: float | None) -> None:
        """The rounding of the residuals moves the point by ε·reach."""
        if tol is None:
            force = max(_NOISE * LIMIT * cost.gradient / EPSILON, STIFFEST * cost.sensitivity)
        else:
            force = max(_NOISE * tol / EPSILON, cost.gradient, cost.sensitivity)
        highest = force / reach if force and reach else math.inf
        self._is_capped = self._weakest >= highest
        self.values = np.minimum(self.values, highest)
