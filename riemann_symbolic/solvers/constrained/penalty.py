"""The penalty of each constraint. A larger one makes its multipliers converge faster, and the subproblems
harder and noisier. So it grows only while that constraint is among those that hold the run up."""

from __future__ import annotations

import math

import numpy as np

from ..verdict.rounding import EPSILON
from .subproblems import CostScales

# It grows by this factor, unless it is no longer soft and the distance has fallen to this share.
_GROWTH, _FAST = 10.0, 0.1
# The same where a step takes more than this many products, since their number grows with the penalty.
_SLIGHT_GROWTH, _FAIR, _CHEAP = 3.0, 0.35, 25
# It multiplies rounding errors. They may reach this share of the cost's gradient, or of a `tol`. It may
# always be this many times the cost's own curvature.
_NOISE, _OF_TOL, _STIFFEST = 3e-8, 0.01, 1e3
# A constraint lags if its distance is this share of the largest.
_LAGGING = 0.1


class Penalty:
    def __init__(self, cost: CostScales, length: float, softness: float, count: int) -> None:
        """Each starts at the cost's own curvature, over `softness`."""
        self._curvature = max(cost.gradient, cost.sensitivity) / length or 1.0
        self.values, self._lags = np.full(count, self._curvature / softness), np.ones(count, bool)
        self.is_capped, self._last_distance = False, math.inf

    @property
    def _weakest(self) -> float:
        return float(self.values[self._lags].min())

    @property
    def is_soft(self) -> bool:
        """Whether it is below the cost's own curvature, and so does not harm the subproblems' condition."""
        return self._weakest < self._curvature and not self.is_capped

    @property
    def outweighs_cost(self) -> bool:
        return self.is_capped or self._weakest >= _STIFFEST * self._curvature

    def update(self, distances: np.ndarray, products_per_step: float) -> bool:
        """After a subproblem; gives whether it has grown."""
        growth, rate = (_GROWTH, _FAST) if products_per_step < _CHEAP else (_SLIGHT_GROWTH, _FAIR)
        distance, self._lags = float(np.linalg.norm(distances)), ~(distances < _LAGGING * distances.max())
        is_slow, self._last_distance = self.is_soft or distance > rate * self._last_distance, distance
        self.values[self._lags] *= growth if is_slow else 1.0
        return is_slow

    def strengthen(self) -> None:
        self.values *= _GROWTH

    def cap(self, cost: CostScales, reach: float, tol: float | None) -> bool:
        """Gives whether it was far too high. The rounding of the gaps moves the point by ε·reach."""
        if tol is None:
            force = max(_NOISE * cost.gradient / EPSILON, _STIFFEST * cost.sensitivity)
        else:
            force = max(_OF_TOL * tol / EPSILON, cost.gradient, cost.sensitivity)
        highest = force / reach if force and reach else math.inf
        self.is_capped, was_far_above = self._weakest >= highest, self.values.max() > _SLIGHT_GROWTH * highest
        self.values = np.minimum(self.values, highest)
        return bool(was_far_above)
