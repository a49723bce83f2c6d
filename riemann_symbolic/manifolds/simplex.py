from __future__ import annotations

from typing import Any

import numpy as np

from ..compiler.ir import Node
from ..compiler.ir import algebra as al
from .angles import norm_of_angles, squared_angles
from .base import TOLERANCE, Array
from .bases import complement
from .positive import kept_positive, sign_violation
from .weighted import Weighted


def _column_sums(u: Node) -> Node:
    return al.reduce_to(u, (1, u.cols))


class Simplex(Weighted):
    """n × p matrices of positive columns that sum to 1, with the Fisher metric ⟨U, V⟩ = Σ UV/X.

    In it 2√x is a point of a sphere, and coordinates are that sphere's tangents.
    """

    has_positive_entries = True

    def __init__(self, n: Any, p: Any = 1) -> None:
        super().__init__(n, p)

    def projection(self, x: Node, u: Node) -> Node:
        return al.sub(u, al.mul(x, _column_sums(u)))

    def coordinate_projection(self, x: Node, w: Node) -> Node:
        root = al.power(x, 0.5)
        return al.sub(w, al.mul(root, _column_sums(al.mul(root, w))))

    def curvature_term(self, x: Node, v: Node, field: Node) -> Node:
        rates = al.add(al.mul(al.power(x, -1), field), al.broadcast(_column_sums(field), x.shape))
        return al.scale(-0.5, al.mul(rates, v))

    def raise_index(self, x: Node, euclidean_gradient: Node) -> Node:
        return al.mul(x, euclidean_gradient)

    def to_coordinates(self, x: Node, v: Node) -> Node:
        return al.mul(al.power(x, -0.5), v)

    def from_coordinates(self, x: Node, w: Node) -> Node:
        return al.mul(al.power(x, 0.5), w)

    def gradient_coordinates(self, x: Node, euclidean_gradient: Node) -> Node:
        return self.from_coordinates(x, euclidean_gradient)

    def hessian_term(self, x: Node, w: Node, euclidean_gradient: Node) -> Node:
        means = al.broadcast(_column_sums(al.mul(x, euclidean_gradient)), x.shape)
        return al.scale(0.5, al.mul(al.sub(euclidean_gradient, means), w))

    def squared_distance(self, x: Node, y: Node) -> Node:
        return al.scale(4, squared_angles(al.power(x, 0.5), al.power(y, 0.5), (1, x.cols)))

    @property
    def dimension(self) -> int:
        return (self.rows - 1) * self.cols

    def normalize(self, y: Array) -> Array:
        return y / y.sum(axis=-2, keepdims=True)

    def violation(self, x: Array) -> str | None:
        sums = x.sum(axis=0)
        worst = int(np.abs(sums - 1).argmax())
        if abs(sums[worst] - 1) <= TOLERANCE:
            return sign_violation(x)
        return sign_violation(x) or f"column {worst} sums to {sums[worst]:.7g}; divide each column by its sum"

    def contains(self, x: Array) -> Array:
        return (x > 0).all(axis=(1, 2)) & (np.abs(x.sum(axis=1) - 1) <= TOLERANCE).all(axis=1)

    def random_point(self, rng: np.random.Generator, stack: tuple[int, ...] = ()) -> Array:
        return self.normalize(np.exp(rng.uniform(-1, 1, (*stack, *self.shape))))

    def distance(self, x: Array, y: Array) -> float:
        return 2 * norm_of_angles(np.sqrt(x), np.sqrt(y), axis=-2)

    def normals(self, x: Array) -> tuple[Array, list[Array]]:
        return np.sqrt(x), [np.diag(unit) for unit in np.eye(self.cols)]

    def tangent_bases(self, x: Array) -> Array:
        count, rows, cols = x.shape
        own = complement(np.sqrt(x).mT.reshape(-1, rows, 1)).reshape(count, cols, rows, rows - 1)
        bases = np.zeros((count, rows, cols, cols, rows - 1))
        np.einsum("kijjb->kjib", bases)[...] = own
        return bases.reshape(count, rows * cols, self.dimension)

    def _retract_exp(self, x: Array, v: Array) -> Array:
        """A geodesic that meets the boundary is reflected there."""
        root = np.sqrt(x)
        turn = v / (2 * root)
        angles = np.linalg.norm(turn, axis=-2, keepdims=True)
        return kept_positive(self.normalize((np.cos(angles) * root + np.sinc(angles / np.pi) * turn) ** 2), x)
