from __future__ import annotations

import math
from typing import Any

import numpy as np

from .base import Array
from .frames import Frames


class Sphere(Frames):
    """Vectors of length n with xᴴx = 1, or xᴴBx = 1 for a positive definite Parameter B."""

    retractions = ("projection", "exp")

    def __init__(self, n: Any, *, B: Any = None, complex: bool = False) -> None:
        super().__init__(n, 1, B, complex)

    def _length(self, y: Array) -> Any:
        """A number, or one for each item of a stack."""
        if y.ndim == 3:
            squares = np.einsum("kij,kij->k", y.conj(), self.times_b(y)).real
            return np.sqrt(np.where((squares >= 0) & (squares < math.inf), squares, math.nan))[:, None, None]
        square = np.vdot(y, self.times_b(y)).real
        return math.sqrt(square) if 0 <= square < math.inf else math.nan

    def normalize(self, y: Array) -> Array:
        return y / self._length(y)

    def _retract_projection(self, x: Array, v: Array) -> Array:
        y = x + v
        y /= self._length(y)
        return y

    def _retract_exp(self, x: Array, v: Array) -> Array:
        angle = self._length(v)
        if x.ndim == 3:
            ratio = np.divide(np.sin(angle), angle, out=np.ones_like(angle), where=angle != 0)
            return self.normalize(np.cos(angle) * x + ratio * v)
        return self.normalize(math.cos(angle) * x + (math.sin(angle) / angle if angle else 1.0) * v)
