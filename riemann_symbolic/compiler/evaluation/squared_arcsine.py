"""f(s) = arcsin²(√s), the squared angle of a squared sine, for eigenvalues. It is smooth at 0."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import Polynomial

Array = np.ndarray
NAME = "squared_arcsine"
_SERIES = Polynomial([0, *(4**k / (2 * k * k * math.comb(2 * k, k)) for k in range(1, 60))])
# Below this the series is exact to rounding, and above it the recurrence is stable.
_SMALL = 0.3


def _angle(s: Array) -> Array:
    """Rounding can put an eigenvalue just outside [0, 1]."""
    return np.arcsin(np.sqrt(np.where(np.abs(s - 0.5) < 0.5 + 1e-6, np.clip(s, 0, 1), np.nan)))


def first_differences(a: Array, b: Array) -> Array:
    """From a − b = sin(α + β)·sin(α − β)."""
    alpha, beta = _angle(a), _angle(b)
    return 1 / (np.sinc((alpha + beta) / np.pi) * np.sinc((alpha - beta) / np.pi))


def derivative(s: Array, order: int) -> Array:
    """The higher ones follow from 2s(1 − s)f″ + (1 − 2s)f′ = 1."""
    if order < 2:
        return first_differences(s, s) if order else _angle(s) ** 2
    t = np.maximum(s, _SMALL)
    lower, upper = derivative(t, 0), derivative(t, 1)
    for k in range(order - 1):
        source = 2 * k * k * lower if k else 1.0
        lower, upper = upper, (source - (2 * k + 1) * (1 - 2 * t) * upper) / (2 * t * (1 - t))
    return np.where(s < _SMALL, _SERIES.deriv(order)(s), upper)
