from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg as la

from ..compiler.factorization import adjoint
from .base import Array
from .frames import Frames


class Stiefel(Frames):
    """n × p matrices with XᴴX = I, or XᴴBX = I for a positive definite Parameter B."""

    def __init__(self, n: Any, p: Any, *, B: Any = None, complex: bool = False) -> None:
        super().__init__(n, p, B, complex)

    @property
    def retractions(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("polar", "qr", "exp", "cayley") if self.B is None else ("polar", "qr")

    def _retract_exp(self, x: Array, v: Array) -> Array:
        """The geodesic of the canonical metric."""
        p = self.cols
        turn = adjoint(x) @ v
        q, r = np.linalg.qr(v - x @ turn)
        generator = np.block([[(turn - adjoint(turn)) / 2, -adjoint(r)], [r, np.zeros((p, p))]])
        columns = la.expm(generator)[:, :p]
        return self.normalize(x @ columns[:p] + q @ columns[p:])

    def _retract_cayley(self, x: Array, v: Array) -> Array:
        w = v - x @ (adjoint(x) @ v) / 2
        left, right = np.hstack([w, x]), adjoint(np.hstack([x, -w]))
        return self.normalize(x + left @ np.linalg.solve(np.eye(2 * self.cols) - right @ left / 2, right @ x))
