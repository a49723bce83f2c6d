from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..compiler.evaluation.factorization import are_finite
from ..compiler.ir import Node
from ..compiler.ir import algebra as al
from . import tiny
from .angles import side, squared_lengths
from .base import Array
from .stiefel import Stiefel

# sin²(θ/2) at about 131°, where both formulas for θ are well conditioned.
_FAR = 0.83
# No axis with simple entries is orthogonal to it.
_OBLIQUE = ((1.0,), (math.e,), (-math.pi,))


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
        squared_sine = al.scale(1 / 8, squared_lengths(al.sub(x, y)))
        is_far = _step(al.sub(squared_sine, al.constant(_FAR)))
        near = al.squared_arcsine(al.mul(al.sub(al.ONE, is_far), squared_sine))
        # Towards a half turn the chord stops growing, and cos(θ/2) tells the angle.
        cosine = _half_cosine(al.matmul(al.transpose(x), y), is_far)
        rest = al.apply("arcsin", al.mul(is_far, side(cosine), cosine))
        far = al.sub(al.constant(math.pi), al.scale(2, rest))
        return al.add(al.scale(8, near), al.scale(2, al.power(al.mul(is_far, far), 2)))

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


def _step(node: Node) -> Node:
    return al.scale(0.5, al.add(al.ONE, side(node)))


def _half_cosine(turn: Node, is_far: Node) -> Node:
    """±cos(θ/2), smooth through a half turn, as in Shepperd's conversion to a quaternion.

    For the axis a and any p, the skew part gives sin θ·aᵀp and the symmetric part (1 − cos θ)·(aᵀp)².
    """
    cosine = al.scale(0.5, al.sub(al.trace(turn), al.constant(int(turn.rows) - 2)))
    if turn.rows == 2:
        odd, even = al.inner(al.literal([[0, -0.5], [0.5, 0]]), turn), al.sub(al.ONE, cosine)
    else:
        # The signs of ±a: far from orthogonal to it, and constant in derivatives.
        oblique = al.literal(_OBLIQUE)
        p = side(al.sub(al.matmul(al.sym(turn), oblique), al.mul(cosine, oblique)))
        shift = al.literal([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
        odd = al.inner(al.skew(al.mul(al.matmul(al.transpose(shift), p), shift)), turn)
        even = al.sub(al.inner(al.mul(p, al.transpose(p)), turn), al.scale(3, cosine))
    # Both vanish with θ, where they are not used.
    return al.mul(odd, al.power(al.add(al.scale(2, even), al.sub(al.ONE, is_far)), -0.5))


def _orientation(x: Array) -> Array:
    if tiny.turns_in_a_plane(x):
        return np.sign(tiny.determinants(x))
    with np.errstate(invalid="ignore"):
        return np.where(are_finite(x), np.linalg.slogdet(x)[0], np.nan)
