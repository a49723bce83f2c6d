from __future__ import annotations

from typing import Any

import numpy as np

from ..compiler.evaluation.factorization import adjoint
from ..compiler.ir import Node
from ..compiler.ir import algebra as al
from ..native.spans import total_of
from . import tiny
from .angles import side, squared_angles, squared_arctangent, squared_lengths
from .base import Array
from .frames import Frames, unit_matrices


class Grassmann(Frames):
    """p-dimensional subspaces, each given by a basis X with XᴴX = I or XᴴBX = I. Tangents have XᴴBV = 0."""

    def __init__(self, n: Any, p: Any, *, B: Any = None, complex: bool = False) -> None:
        super().__init__(n, p, B, complex)

    @property
    def retractions(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("polar", "qr", "exp") if self.B is None else ("polar", "qr")

    def multiplier(self, x: Node, u: Node) -> Node:
        normal = self._weighted(x)
        overlap = al.matmul(al.adjoint(normal), u)
        if self.B is None:
            return overlap
        return al.matmul(al.matrix_power(al.matmul(al.adjoint(normal), normal), -1), overlap)

    def curvature_term(self, x: Node, v: Node, field: Node) -> Node:
        term = super().curvature_term(x, v, field)
        if self.B is None:
            return term
        # Changes of basis XΩ are not orthogonal to the tangents, which gives the projected derivative a
        # torsion. These terms, from Koszul's formula, remove it; they vanish with the field.
        w = self.projection(x, field)
        return al.combine(
            [
                (1, term),
                (1, al.matmul(x, al.skew(al.matmul(al.adjoint(v), self.B, w)))),
                (-1, al.matmul(self.B, w, al.skew(al.matmul(al.adjoint(x), v)))),
                (-1, al.matmul(self.B, v, al.skew(al.matmul(al.adjoint(x), w)))),
            ],
            x.shape,
        )

    def squared_distance(self, x: Node, y: Node) -> Node:
        """From the chord to the nearest basis of Y, whose singular values are 2·sin(θ/2)."""
        if self.B is not None:
            return super().squared_distance(x, y)
        overlap = al.matmul(al.adjoint(y), x)
        if x.cols == 1 and not x.is_complex:
            return squared_angles(x, al.mul(side(overlap), y))
        if x.cols == 1:
            outside = al.sub(x, al.matmul(y, overlap))
            return squared_arctangent(squared_lengths(outside), squared_lengths(overlap))
        half = al.scale(0.5, al.sub(x, al.matmul(y, al.polar(overlap))))
        squared_sines = al.matmul(al.adjoint(half), half)
        return al.scale(4, al.real(al.trace(al.matrix_function(al.SQUARED_ARCSINE, squared_sines))))

    def distance(self, x: Array, y: Array) -> float:
        if self.B is not None:
            return super().distance(x, y)
        overlap = adjoint(x) @ y
        sines, cosines = (np.linalg.svd(part, compute_uv=False) for part in (y - x @ overlap, overlap))
        return float(np.linalg.norm(np.arctan2(sines[..., ::-1], cosines)))

    @property
    def dimension(self) -> int:
        return (total_of(self.rows) - self.cols) * self.cols * (1 + self.is_complex)

    def _retract_exp(self, x: Array, v: Array) -> Array:
        if tiny.turns_in_a_plane(x):
            return self.normalize(tiny.turned(x, v, by_cayley=False))
        left, angles, right = self.span.svd(v)
        angles = angles[..., None, :]
        return self.normalize((x @ adjoint(right) * np.cos(angles) + left * np.sin(angles)) @ right)

    def tangent_bases(self, x: Array) -> Array:
        return self._outward_bases(x)

    def _multiplier_basis(self) -> list[Array]:
        return unit_matrices(self.cols, self.cols, self.is_complex)
