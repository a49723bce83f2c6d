"""Entrywise functions in NumPy. `native/elementary.py` has the same for kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...native.elementary import LARGEST_GAP

# The largest exponent among none: finite, so that a mask's zero can still cancel what is made of it.
NO_EXPONENT = -1e30


def _sigmoid(t: np.ndarray) -> np.ndarray:
    small = np.exp(-np.abs(t))
    return np.where(t >= 0, 1.0, small) / (1 + small)


def _logcosh(t: np.ndarray) -> np.ndarray:
    size = np.abs(t)
    return np.where(size < 20, np.log1p(2 * np.sinh(size / 2) ** 2), size - np.log(2))


OWN_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "softplus": lambda t: np.logaddexp(0.0, t),
    "sigmoid": _sigmoid,
    "logcosh": _logcosh,
    "log_of_base": np.log,
    "xlogx": lambda t: np.where(t == 0, 0.0, t * np.log(t)),
}


def function_named(name: str) -> Callable[[Any], Any]:
    if name == "erf":
        from scipy.special import erf

        return erf
    return OWN_FUNCTIONS.get(name) or getattr(np, name)


def exp_below(exponent: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(exponent - shift, LARGEST_GAP))


def peak(exponents: np.ndarray, mask: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The largest of the exponents that are not under a zero of the mask."""
    if 0 < exponents.size < mask.size and exponents.min() == exponents.max():
        # Any shift serves an empty row, so a large mask need not be read.
        shape = np.array(np.broadcast_shapes(exponents.shape, mask.shape))
        shape[list(axes)] = 1
        return _finite(np.full(shape, exponents.max()))
    counted = exponents if mask.size == 1 and mask.item() else np.where(mask != 0, exponents, -np.inf)
    return _finite(counted.max(axis=axes, keepdims=True, initial=-np.inf))


def reweighted(weights: np.ndarray, levels: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    if levels.min() == levels.max() == shifts.min() == shifts.max():
        return weights
    return weights * exp_below(levels, shifts)


def row_peaks(exponents: np.ndarray, mask: np.ndarray, indptr: np.ndarray) -> np.ndarray:
    """The same for each row of a sparse matrix, from its stored entries."""
    peaks, filled = np.full((len(indptr) - 1, 1), -np.inf), np.flatnonzero(np.diff(indptr))
    peaks[filled] = np.maximum.reduceat(np.where(mask != 0, exponents, -np.inf), indptr[filled])
    return _finite(peaks)


def _finite(peaks: np.ndarray) -> np.ndarray:
    return np.where(peaks == -np.inf, NO_EXPONENT, peaks)
