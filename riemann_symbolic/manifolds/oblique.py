from __future__ import annotations

from typing import Any

import numpy as np

from ..compiler.ir import Node
from ..compiler.ir import algebra as al
from ..native.spans import total_of
from .angles import norm_of_angles, squared_angles
from .base import TOLERANCE, Array, Manifold


def _row_norms(y: Array) -> Array:
    parts = np.ascontiguousarray(y).view(np.float64)
    return np.sqrt(np.einsum("...j,...j->...", parts, parts))[..., None]


def _row_overlaps(x: Node, u: Node) -> Node:
    return al.reduce_to(al.real(al.mul(al.conj(x), u)), (x.rows, 1))


class Oblique(Manifold):
    """n × p matrices with unit rows; complex ones with p = 1 are vectors of phases."""

    retractions = ("projection", "exp")

    def __init__(self, n: Any, p: Any, *, complex: bool = False) -> None:
        super().__init__(n, p, complex)

    def projection(self, x: Node, u: Node) -> Node:
        return al.sub(u, al.mul(_row_overlaps(x, u), x))

    def curvature_term(self, x: Node, v: Node, field: Node) -> Node:
        return al.scale(-1, al.mul(_row_overlaps(x, field), v))

    def squared_distance(self, x: Node, y: Node) -> Node:
        return squared_angles(x, y, (x.rows, 1))

    @property
    def dimension(self) -> int:
        return total_of(self.rows) * (self.cols * (1 + self.is_complex) - 1)

    def normalize(self, y: Array) -> Array:
        return y / _row_norms(y)

    def violation(self, x: Array) -> str | None:
        norms = _row_norms(x)[:, 0]
        finding = None
        if not (np.abs(norms - 1) <= TOLERANCE).all():
            worst = int(np.abs(norms - 1).argmax())
            finding = (
                f"row {self.span.start + worst} has norm {norms[worst]:.7g}; divide each row by its norm"
            )
        return self.span.first(finding)

    def contains(self, x: Array) -> Array:
        return (np.abs(_row_norms(x) - 1) <= TOLERANCE).all(axis=(1, 2))

    def distance(self, x: Array, y: Array) -> float:
        return norm_of_angles(x, y, axis=-1)

    def tangent_bases(self, x: Array) -> Array:
        count, rows, width = len(x), self.rows, self.cols * (1 + self.is_complex)
        frames = self.row_frames(x.reshape(-1, self.cols)).reshape(count, rows, width, width - 1)
        bases = np.zeros((count, rows, width, rows, width - 1))
        np.einsum("kiaib->kiab", bases)[...] = frames
        return bases.reshape(count, rows * width, self.dimension)

    def row_frames(self, x: Array) -> Array:
        """All but the first column of the reflection that takes each row to the first axis."""
        normals = np.array(x, order="C").view(np.float64)
        normals[:, 0] += np.where(normals[:, 0] < 0, -1, 1)
        reflections = normals[:, :, None] * (normals[:, 1:] / np.abs(normals[:, :1]))[:, None, :]
        return np.eye(normals.shape[1])[:, 1:] - reflections

    def _retract_projection(self, x: Array, v: Array) -> Array:
        return self.normalize(x + v)

    def _retract_exp(self, x: Array, v: Array) -> Array:
        angles = _row_norms(v)
        return self.normalize(np.cos(angles) * x + np.sinc(angles / np.pi) * v)
