"""Functions of single entries that neither overflow nor cancel.

As helpers, they are exempt from the reordering that a kernel allows its own arithmetic.
"""

from __future__ import annotations

import math

import numpy as np

from .store import inlined

# Only an exponent under a mask's zero exceeds its shift. Its exponential must stay well within range.
LARGEST_GAP = 300.0


@inlined
def softplus(t: float) -> float:
    return max(t, 0.0) + math.log1p(math.exp(-abs(t)))


@inlined
def sigmoid(t: float) -> float:
    small = math.exp(-abs(t))
    return (1.0 if t >= 0 else small) / (1.0 + small)


@inlined
def logcosh(t: float) -> float:
    return math.log1p(2.0 * math.sinh(0.5 * t) ** 2) if abs(t) < 20 else abs(t) - math.log(2.0)


@inlined
def xlogx(t: float) -> float:
    return 0.0 if t == 0 else t * np.log(t)


@inlined
def log_of_base(t: float) -> float:
    return np.log(t)


@inlined
def exp_below(exponent: float, shift: float) -> float:
    """The largest term is exactly 1, even if the subtraction is fused with a product before it."""
    gap = 0.0 if exponent == shift else exponent - shift
    return math.exp(LARGEST_GAP if gap > LARGEST_GAP else gap)


@inlined
def times(a: float, b: float) -> float:
    return a * b
