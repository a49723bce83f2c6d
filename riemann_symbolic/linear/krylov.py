"""What the Krylov methods share."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Vector = np.ndarray
# Writes A·v into `out`, and gives ⟨v, A·v⟩.
Operator = Callable[[Vector, Vector], float]
# Writes an approximation of A⁻¹·r into `out`.
Preconditioner = Callable[[Vector, Vector], object]
# Called with the residual norm after each iteration; True ends the solve early.
Watcher = Callable[[float], bool]


class NotDefinite(ArithmeticError):
    """A preconditioner that had to be positive definite was not."""
