"""The slope of a function of one number, measured together with its uncertainty."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_RATIO = 4.0
_MAX_STEPS = 60
# So many of the shortest steps show only rounding error.
_NOISY = 5
_SAFETY = 10


class Slope(NamedTuple):
    slope: float
    uncertainty: float
    # Of the remainder φ(t) − φ(0) − t·claimed, or None if rounding hides it.
    order: float | None


def compare_slope(function: Callable[[float], float], claimed: float, length: float) -> Slope:
    """Central differences on a ladder of steps, judged by their agreement with each other.

    `length` is the size of the point, whose rounding limits the shortest step. `function` may give NaN.
    """
    longest = 0.25 * max(length, 1.0)
    count = min(math.ceil(math.log(longest / (1e-13 * length), _RATIO)), _MAX_STEPS)
    steps = longest / _RATIO ** np.arange(count)
    ahead, behind = (np.array([function(sign * t) for t in steps]) for sign in (1, -1))
    usable = np.isfinite(ahead - behind)
    # Steps too short to change the value would agree with each other perfectly.
    if np.count_nonzero(moving := usable & (ahead != behind)) > _NOISY:
        usable = moving
    if np.count_nonzero(usable) <= _NOISY:
        return Slope(math.nan, 0.0, None)
    steps, ahead, behind, centre = steps[usable], ahead[usable], behind[usable], function(0.0)

    slopes = (ahead - behind) / (2 * steps)
    changes = np.abs(np.diff(slopes))
    noise = max((changes * steps[1:])[-_NOISY:].max(), math.ulp(centre))
    doubts = np.maximum(np.maximum(changes[:-1], changes[1:]), noise / steps[1:-1])
    slopes = slopes[1:-1]
    # Long steps jump over the function's features, and may agree with each other but not with shorter ones.
    clashes = np.abs(slopes[:, None] - slopes) > _SAFETY * (doubts[:, None] + doubts)
    best = np.argmin(np.where(np.triu(clashes).any(axis=1), math.inf, doubts))

    remainders = np.abs(ahead - centre - claimed * steps)
    clear = np.flatnonzero(remainders > 1e3 * max(noise, 1e-13 * abs(claimed) * length))[-3:]
    order = np.polyfit(np.log(steps[clear]), np.log(remainders[clear]), 1)[0] if len(clear) == 3 else None
    return Slope(float(slopes[best]), _SAFETY * float(doubts[best]), None if order is None else float(order))
