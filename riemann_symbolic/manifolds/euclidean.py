from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..compiler.ir import Node
from ..compiler.ir import algebra as al
from ..native.spans import total_of
from .base import Array, Manifold


class Euclidean(Manifold):
    """All n × p matrices."""

    retractions = ("exp",)
    is_bounded = is_constrained = False

    def __init__(self, n: Any, p: Any = 1, *, complex: bool = False) -> None:
        super().__init__(n, p, complex)

    def projection(self, x: Node, u: Node) -> Node:
        return u

    def curvature_term(self, x: Node, v: Node, field: Node) -> Node:
        return al.zero(x.shape)

    def squared_distance(self, x: Node, y: Node) -> Node:
        return al.inner(al.sub(x, y), al.sub(x, y))

    @property
    def dimension(self) -> int:
        return total_of(self.rows) * self.cols * (1 + self.is_complex)

    def normalize(self, y: Array) -> Array:
        return y

    def violation(self, x: Array) -> str | None:
        return None

    def contains(self, x: Array) -> Array:
        return np.ones(len(x), bool)

    def distance(self, x: Array, y: Array) -> float:
        return float(np.linalg.norm(x - y))

    def _retract_exp(self, x: Array, v: Array) -> Array:
        return x + v

    def longest_fraction(self, x: Array, coordinates: Array) -> float:
        return math.inf
