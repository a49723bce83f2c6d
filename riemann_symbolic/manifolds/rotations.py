from __future__ import annotations

from typing import Any

import numpy as np

from ..compiler import algebra as al
from ..compiler.ir import Node
from .base import Array
from .stiefel import Stiefel


class Rotations(Stiefel):
    """n × n orthogonal matrices of determinant +1."""

    def __init__(self, n: Any) -> None:
        super().__init__(n, n)

    def projection(self, x: Node, u: Node) -> Node:
        return al.matmul(x, al.skew(al.matmul(al.transpose(x), u)))

    def violation(self, x: Array) -> str | None:
        reflection = "its determinant is −1; negate one column" if np.linalg.slogdet(x)[0] < 0 else None
        return super().violation(x) or reflection

    def random_point(self, rng: np.random.Generator) -> Array:
        x = super().random_point(rng)
        x[:, 0] *= np.linalg.slogdet(x)[0]
        return x

    def retract(self, x: Array, v: Array, name: str) -> Array:
        y = super().retract(x, v, name)
        # Only rounding, in a step of length 1e16, can cross to the reflections.
        return y if np.isfinite(y).all() and np.linalg.slogdet(y)[0] > 0 else y * np.nan
