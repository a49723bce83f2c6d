from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..compiler.ir import Node
from ..compiler.ir import algebra as al
from .base import FARTHEST, LEAST_ENTRY, Array
from .weighted import Weighted


class Positive(Weighted):
    """n × p matrices of positive entries, with ⟨U, V⟩ = Σ UV/X²: flat in the logarithms."""

    is_bounded = is_constrained = False
    has_positive_entries = True

    def __init__(self, n: Any, p: Any = 1) -> None:
        super().__init__(n, p)

    def projection(self, x: Node, u: Node) -> Node:
        return u

    def curvature_term(self, x: Node, v: Node, field: Node) -> Node:
        return al.scale(-1, al.mul(self.to_coordinates(x, v), field))

    def raise_index(self, x: Node, euclidean_gradient: Node) -> Node:
        return al.mul(al.power(x, 2), euclidean_gradient)

    def to_coordinates(self, x: Node, v: Node) -> Node:
        return al.mul(al.power(x, -1), v)

    def from_coordinates(self, x: Node, w: Node) -> Node:
        return al.mul(x, w)

    def gradient_coordinates(self, x: Node, euclidean_gradient: Node) -> Node:
        return al.mul(x, euclidean_gradient)

    def hessian_term(self, x: Node, w: Node, euclidean_gradient: Node) -> Node:
        return al.mul(x, euclidean_gradient, w)

    def squared_distance(self, x: Node, y: Node) -> Node:
        return al.total(al.power(al.sub(al.apply("log", x), al.apply("log", y)), 2))

    @property
    def dimension(self) -> int:
        return self.rows * self.cols

    def normalize(self, y: Array) -> Array:
        return y

    def violation(self, x: Array) -> str | None:
        return sign_violation(x)

    def contains(self, x: Array) -> Array:
        return np.asarray(((x > 0) & (x < math.inf)).all(axis=(1, 2)))

    def random_point(self, rng: np.random.Generator, stack: tuple[int, ...] = ()) -> Array:
        return np.exp(rng.uniform(-1, 1, (*stack, *self.shape)))

    def distance(self, x: Array, y: Array) -> float:
        return float(np.linalg.norm(np.log1p(np.abs(x - y) / np.minimum(x, y))))

    def length_scale(self, x: Array) -> float:
        return math.sqrt(x.size)

    def longest_fraction(self, x: Array, coordinates: Array) -> float:
        """No entry changes by more than a factor e."""
        return 1 / max(float(np.abs(coordinates).max(initial=0)), 1e-300)

    def has_escaped(self, x: Array, start: Array) -> bool:
        return bool(x.max(initial=0) > FARTHEST * max(start.max(initial=0), 1.0))

    def _retract_exp(self, x: Array, v: Array) -> Array:
        return kept_positive(x * np.exp(v / x), x)


def kept_positive(y: Array, x: Array) -> Array:
    """A step from x to y, stopped short of underflow."""
    return np.maximum(y, np.minimum(x, LEAST_ENTRY))


def sign_violation(x: Array) -> str | None:
    row, column = np.unravel_index(x.argmin(), x.shape)
    place = row if x.shape[1] == 1 else f"({row}, {column})"
    return None if x.min() > 0 else f"entry {place} is {x.min():.3g}; every entry must be above zero"
