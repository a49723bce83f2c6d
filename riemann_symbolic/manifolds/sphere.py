from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..errors import ExpressionError
from .base import Array
from .frames import Frames
from .matrix_sphere import MatrixSphere


class Sphere(Frames):
    """Vectors of length n with xᴴx = 1, or xᴴBx = 1 for a positive definite Parameter B.

    With p, the n × p matrices of unit Frobenius norm.
    """

    retractions = ("projection", "exp")

    def __new__(cls, *sizes: Any, **options: Any) -> Any:
        sphere = super().__new__(cls)
        if (sizes[1] if len(sizes) > 1 else options.get("p", 1)) == 1:
            return sphere
        cls.__init__(sphere, *sizes, **options)
        if sphere.B is not None:
            raise ExpressionError("Sphere takes B= for vectors only; for XᴴBX = I write Stiefel(n, p, B=B)")
        return MatrixSphere(sphere.rows, sphere.cols, complex=sphere.is_complex)

    def __init__(self, n: Any, p: Any = 1, *, B: Any = None, complex: bool = False) -> None:
        super().__init__(n, p, B, complex)

    def _length(self, y: Array) -> Any:
        """A number, or one for each item of a stack."""
        if y.ndim == 3:
            squares = np.einsum("kij,kij->k", y.conj(), self.times_b(y)).real
            return np.sqrt(np.where((squares >= 0) & (squares < math.inf), squares, math.nan))[:, None, None]
        square = self.span.sum(np.vdot(y, self.times_b(y)).real)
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
