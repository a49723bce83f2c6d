from __future__ import annotations

from typing import Any

import numpy as np

from ..compiler.ir import Node
from ..compiler.ir import algebra as al
from .angles import norm_of_angles, squared_angles
from .base import TOLERANCE, Array, Manifold
from .bases import complement


def _norms(y: Array) -> Array:
    return np.sqrt(np.einsum("...ij,...ij->...", y.conj(), y).real)[..., None, None]


class MatrixSphere(Manifold):
    """n × p matrices of unit Frobenius norm, as `Sphere(n, p)` gives. Their columns are no frame."""

    retractions = ("projection", "exp")

    def __init__(self, n: Any, p: Any, *, complex: bool = False) -> None:
        super().__init__(n, p, complex)

    @property
    def name(self) -> str:
        return "Sphere"

    def projection(self, x: Node, u: Node) -> Node:
        return al.sub(u, al.mul(al.inner(x, u), x))

    def curvature_term(self, x: Node, v: Node, field: Node) -> Node:
        return al.scale(-1, al.mul(al.inner(x, field), v))

    def squared_distance(self, x: Node, y: Node) -> Node:
        return squared_angles(x, y)

    @property
    def dimension(self) -> int:
        return self.rows * self.cols * (1 + self.is_complex) - 1

    def normalize(self, y: Array) -> Array:
        norms = _norms(y)
        return y / np.where(norms < np.inf, norms, np.nan)

    def violation(self, x: Array) -> str | None:
        norm = _norms(x).item()
        return None if abs(norm - 1) <= TOLERANCE else f"its Frobenius norm is {norm:.7g}; divide it by that"

    def contains(self, x: Array) -> Array:
        return np.abs(_norms(x)[:, 0, 0] - 1) <= TOLERANCE

    def distance(self, x: Array, y: Array) -> float:
        return norm_of_angles(x, y, axis=(-2, -1))

    def normals(self, x: Array) -> tuple[Array, list[Array]]:
        return x, [np.eye(self.cols)]

    def tangent_bases(self, x: Array) -> Array:
        return complement(np.ascontiguousarray(x).view(np.float64).reshape(len(x), self.dimension + 1, 1))

    def _retract_projection(self, x: Array, v: Array) -> Array:
        return self.normalize(x + v)

    def _retract_exp(self, x: Array, v: Array) -> Array:
        angles = _norms(v)
        return self.normalize(np.cos(angles) * x + np.sinc(angles / np.pi) * v)
