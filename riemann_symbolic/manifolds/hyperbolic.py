from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..compiler.ir import Node
from ..compiler.ir import algebra as al
from .base import TOLERANCE, Array, require_size
from .weighted import Weighted

# From this x₀ on, neighbours in floating point are a unit of distance apart.
_HORIZON = 1 / float(np.finfo(float).eps)


def _first_axis(x: Node) -> Node:
    return al.transpose(al.window(1, x.rows, 0))


def _time(u: Node) -> Node:
    return al.inner(_first_axis(u), u)


def _space(u: Node) -> Node:
    """u with a zero for u₀."""
    return al.mul(al.sub(al.ones(u.shape), _first_axis(u)), u)


def _mirrored(u: Node) -> Node:
    """u with −u₀."""
    return al.mul(al.sub(al.ones(u.shape), al.scale(2, _first_axis(u))), u)


def _in_ball(x: Node) -> Node:
    """The same point in Poincaré's ball, after a zero."""
    return al.mul(al.power(al.add(al.ONE, _time(x)), -1), _space(x))


class Hyperbolic(Weighted):
    """Vectors of length n + 1 with x₀ > 0 and x₀² − x₁² − … = 1, and ⟨u, v⟩ = −u₀v₀ + u₁v₁ + ….

    The coordinates of a tangent are its parallel transport to (1, 0, …), so their first is zero. Formulas
    avoid the Minkowski product of two tangents or points, which is a difference of terms of size x₀².
    """

    is_bounded = False

    def __init__(self, n: Any) -> None:
        require_size(type(self).__name__, n)
        super().__init__(n + 1, 1)

    def __repr__(self) -> str:
        is_number = isinstance(self.rows, int)
        return f"Hyperbolic({self.rows - 1})" if is_number else super().__repr__()

    def projection(self, x: Node, u: Node) -> Node:
        return al.add(u, al.mul(al.inner(_mirrored(x), u), x))

    def coordinate_projection(self, x: Node, w: Node) -> Node:
        return _space(w)

    def curvature_term(self, x: Node, v: Node, field: Node) -> Node:
        return al.mul(al.inner(_mirrored(x), field), v)

    def raise_index(self, x: Node, euclidean_gradient: Node) -> Node:
        return _mirrored(euclidean_gradient)

    def to_coordinates(self, x: Node, v: Node) -> Node:
        return al.sub(_space(v), al.mul(al.inner(_space(x), v), al.power(_time(x), -1), _in_ball(x)))

    def from_coordinates(self, x: Node, w: Node) -> Node:
        return al.add(_space(w), al.mul(al.inner(_space(x), w), al.add(_first_axis(x), _in_ball(x))))

    def gradient_coordinates(self, x: Node, euclidean_gradient: Node) -> Node:
        outward = al.inner(al.add(_first_axis(x), _in_ball(x)), euclidean_gradient)
        return al.add(_space(euclidean_gradient), al.mul(outward, _space(x)))

    def hessian_term(self, x: Node, w: Node, euclidean_gradient: Node) -> Node:
        return al.mul(al.inner(x, euclidean_gradient), w)

    def squared_distance(self, x: Node, y: Node) -> Node:
        chord = al.sub(_in_ball(x), _in_ball(y))
        squared_sinh = al.mul(
            al.inner(chord, chord), *(al.scale(0.5, al.add(al.ONE, _time(z))) for z in (x, y))
        )
        return al.scale(4, al.power(al.apply("arcsinh", al.power(squared_sinh, 0.5)), 2))

    @property
    def dimension(self) -> int:
        return self.rows - 1

    @property
    def can_be_scaled(self) -> bool:
        return False

    def normalize(self, y: Array) -> Array:
        space = y[..., 1:, :]
        return np.concatenate([np.sqrt(1 + _dot(space, space)), space], axis=-2)

    def violation(self, x: Array) -> str | None:
        if self.contains(x[None])[0]:
            return None
        return f"x₀ is {x[0, 0]:.7g}, but must be √(1 + x₁² + …) = {self.normalize(x)[0, 0]:.7g}"

    def contains(self, x: Array) -> Array:
        return np.abs(x[:, 0, 0] / self.normalize(x)[:, 0, 0] - 1) <= TOLERANCE

    def random_point(self, rng: np.random.Generator, stack: tuple[int, ...] = ()) -> Array:
        return self.normalize(self.gaussian(rng, stack) / math.sqrt(self.dimension))

    def distance(self, x: Array, y: Array) -> float:
        first, second = 1 + x[..., :1, :], 1 + y[..., :1, :]
        chord = x[..., 1:, :] / first - y[..., 1:, :] / second
        return 2 * float(np.linalg.norm(np.arcsinh(np.sqrt(_dot(chord, chord) * first * second) / 2)))

    def longest_fraction(self, x: Array, coordinates: Array) -> float:
        """No point moves by more than the radius of curvature."""
        return 1 / max(math.sqrt(_dot(coordinates, coordinates).max(initial=0)), 1e-300)

    def has_escaped(self, x: Array, start: Array) -> bool:
        return bool(x.max(initial=0) > _HORIZON)

    def entry_scales(self, x: Array) -> Array:
        return np.broadcast_to(x[..., :1, :], x.shape)

    def normals(self, x: Array) -> tuple[Array, list[Array]]:
        return np.eye(self.rows, 1), [np.eye(1)]

    def tangent_bases(self, x: Array) -> Array:
        return np.tile(np.eye(self.rows)[:, 1:], (len(x), 1, 1))

    def _retract_exp(self, x: Array, v: Array) -> Array:
        time, space, move = x[..., :1, :], x[..., 1:, :], v[..., 1:, :]
        coordinates = move - space * (_dot(space, move) / (time * (1 + time)))
        length = np.sqrt(_dot(coordinates, coordinates))
        ratio = np.divide(np.sinh(length), length, out=np.ones_like(length), where=length != 0)
        return self.normalize(np.cosh(length) * x + ratio * v)


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...ij,...ij->...j", a, b)[..., None]
