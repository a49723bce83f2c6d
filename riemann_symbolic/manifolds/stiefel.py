from __future__ import annotations

from typing import Any

import numpy as np

from ..compiler.evaluation.factorization import adjoint, general_function
from ..compiler.ir import Node
from ..compiler.ir import algebra as al
from . import tiny
from .base import Array
from .bases import real_columns
from .frames import Frames, unit_matrices


class Stiefel(Frames):
    """n × p matrices with XᴴX = I, or XᴴBX = I for a positive definite Parameter B."""

    def __init__(self, n: Any, p: Any, *, B: Any = None, complex: bool = False) -> None:
        super().__init__(n, p, B, complex)

    @property
    def retractions(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("polar", "qr", "exp", "cayley") if self.B is None else ("polar", "qr")

    def squared_distance(self, x: Node, y: Node) -> Node:
        if self.B is not None or x.rows != x.cols or x.cols == 1:
            return super().squared_distance(x, y)
        turn = al.matmul(al.adjoint(x), y)
        return al.squared_log(turn, al.skew(al.matrix_function(("log", 0.0), turn)))

    def distance(self, x: Array, y: Array) -> float:
        if self.B is not None or self.rows != self.cols:
            return super().distance(x, y)
        turn = adjoint(x) @ y
        if not self.is_complex and (np.linalg.det(turn) < 0).any():
            # No path joins a rotation to a reflection.
            return np.inf
        return float(np.linalg.norm(np.angle(np.linalg.eigvals(turn))))

    def tangent_bases(self, x: Array) -> Array:
        if self.B is not None:
            return super().tangent_bases(x)
        units = unit_matrices(self.cols, self.cols, self.is_complex)
        turns = [
            turn / np.linalg.norm(turn) for e in units if np.triu(e).any() and (turn := e - adjoint(e)).any()
        ]
        inward = real_columns(x, turns, self.cols)
        return inward if self.rows == self.cols else np.concatenate([inward, self._outward_bases(x)], axis=2)

    def _retract_exp(self, x: Array, v: Array) -> Array:
        """The geodesic of the canonical metric."""
        if tiny.turns_in_a_plane(x):
            return self.normalize(tiny.turned(x, v, by_cayley=False))
        p = self.cols
        turn = self.span.sum(adjoint(x) @ v)
        q, r = self.span.qr(v - x @ turn)
        generator = np.block([[(turn - adjoint(turn)) / 2, -adjoint(r)], [r, np.zeros(r.shape)]])
        columns = general_function(("exp", 0.0), generator)[..., :p]
        return self.normalize(x @ columns[..., :p, :] + q @ columns[..., p:, :])

    def _retract_cayley(self, x: Array, v: Array) -> Array:
        if tiny.turns_in_a_plane(x):
            return self.normalize(tiny.turned(x, v, by_cayley=True))
        w = v - x @ self.span.sum(adjoint(x) @ v) / 2
        left, right = np.concatenate([w, x], axis=-1), adjoint(np.concatenate([x, -w], axis=-1))
        system = np.eye(2 * self.cols) - self.span.sum(right @ left) / 2
        return self.normalize(x + left @ np.linalg.solve(system, self.span.sum(right @ x)))
