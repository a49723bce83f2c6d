from __future__ import annotations

from typing import Any

import numpy as np

from ..compiler.evaluation.factorization import are_finite
from ..compiler.ir import Node
from ..compiler.ir import algebra as al
from . import tiny
from .angles import squared_lengths
from .base import Array
from .stiefel import Stiefel


class Rotations(Stiefel):
    """n × n orthogonal matrices of determinant +1."""

    def __init__(self, n: Any) -> None:
        super().__init__(n, n)

    def projection(self, x: Node, u: Node) -> Node:
        return al.matmul(x, al.skew(al.matmul(al.transpose(x), u)))

    def squared_distance(self, x: Node, y: Node) -> Node:
        if x.rows not in (2, 3):
            return super().squared_distance(x, y)
        # One angle θ gives both the distance √2·θ and the chord √8·sin(θ/2).
        return al.scale(8, al.squared_arcsine(al.scale(1 / 8, squared_lengths(al.sub(x, y)))))

    def violation(self, x: Array) -> str | None:
        reflection = "its determinant is −1; negate one column" if np.linalg.slogdet(x)[0] < 0 else None
        return super().violation(x) or reflection

    def contains(self, x: Array) -> Array:
        return super().contains(x) & (_orientation(x) > 0)

    def random_point(self, rng: np.random.Generator, stack: tuple[int, ...] = ()) -> Array:
        x = super().random_point(rng, stack)
        x[..., 0] *= _orientation(x)[..., None]
        return x

    def retract(self, x: Array, v: Array, name: str) -> Array:
        y = super().retract(x, v, name)
        # Only rounding, in a step of length 1e16, can cross to the reflections.
        y[~(_orientation(y) > 0)] = np.nan
        return y


def _orientation(x: Array) -> Array:
    if tiny.turns_in_a_plane(x):
        return np.sign(tiny.determinants(x))
    with np.errstate(invalid="ignore"):
        return np.where(are_finite(x), np.linalg.slogdet(x)[0], np.nan)
