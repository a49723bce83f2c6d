"""What the sphere, Stiefel and Grassmann manifolds share: matrices with XᴴBX = I."""

from __future__ import annotations

from collections.abc import MutableMapping
from typing import Any, Self

import numpy as np

from ..compiler.evaluation.factorization import adjoint, are_finite
from ..compiler.ir import Node
from ..compiler.ir import algebra as al
from ..errors import DataError
from ..native.spans import WHOLE, Span, total_of
from . import tiny
from .angles import norm_of_angles, squared_angles
from .base import ONE_UNIT, TOLERANCE, Array, Manifold
from .bases import complement, real_columns

# Ratios of a Gram matrix's least eigenvalue to its largest: below the first it is of no use, and above the
# second one pass through it is enough.
_USELESS, _ENOUGH = 1e-8, 0.1
_MOST_PASSES = 4


class Frames(Manifold):
    """The metric is the Frobenius one also with B, so B needs no factors. Normals are BX·S."""

    def __init__(self, n: Any, p: Any, B: Any, is_complex: bool) -> None:
        super().__init__(n, p, is_complex)
        self.B = B

    def bound(self, values: MutableMapping[Node, Any], sizes: MutableMapping[str, int]) -> Self:
        manifold = super().bound(values, sizes)
        if manifold.cols > total_of(manifold.rows):
            raise DataError(
                f"{type(self).__name__} needs p ≤ n: there are no {manifold.cols} orthonormal columns "
                f"of length {total_of(manifold.rows)}"
            )
        return manifold

    def _weighted(self, x: Node) -> Node:
        return x if self.B is None else al.matmul(self.B, x)

    def multiplier(self, x: Node, u: Node) -> Node:
        """S such that u − BX·S is tangent."""
        normal = self._weighted(x)
        overlap = al.inner(normal, u) if x.cols == 1 else al.sym(al.matmul(al.adjoint(normal), u))
        if self.B is None:
            return overlap
        gram = al.inner(normal, normal) if x.cols == 1 else al.matmul(al.adjoint(normal), normal)
        return al.scale(2, al.lyapunov(gram, overlap))

    def projection(self, x: Node, u: Node) -> Node:
        return al.sub(u, al.matmul(self._weighted(x), self.multiplier(x, u)))

    def curvature_term(self, x: Node, v: Node, field: Node) -> Node:
        return al.scale(-1, al.matmul(self._weighted(v), self.multiplier(x, field)))

    def pullback_term(self, x: Node, v: Node, field: Node) -> Node:
        """Retractions correct along X, not along the normal BX, so their multiplier is XᴴF.

        The two agree at a critical point. Elsewhere, for a badly scaled B, they are far apart.
        """
        if self.B is None:
            return self.curvature_term(x, v, field)
        multiplier = al.inner(x, field) if x.cols == 1 else al.sym(al.matmul(al.adjoint(x), field))
        return al.scale(-1, al.matmul(self.B, v, multiplier))

    def squared_distance(self, x: Node, y: Node) -> Node:
        return squared_angles(x, y) if self.B is None and x.cols == 1 else super().squared_distance(x, y)

    def distance(self, x: Array, y: Array) -> float:
        return norm_of_angles(x, y, axis=-2) if self.B is None and self.cols == 1 else super().distance(x, y)

    @property
    def dimension(self) -> int:
        n, p = total_of(self.rows), self.cols
        return 2 * n * p - p * p if self.is_complex else n * p - p * (p + 1) // 2

    def times_b(self, y: Array) -> Array:
        if self.B is None or y.ndim == 2:
            return y if self.B is None else self.B @ y
        side_by_side = y.swapaxes(0, 1)
        return (self.B @ side_by_side.reshape(self.rows, -1)).reshape(side_by_side.shape).swapaxes(0, 1)

    def gram(self, y: Array) -> Array:
        return self.span.sum(adjoint(y) @ self.times_b(y))

    def row_units(self) -> Array:
        """A column with the size that B gives each row."""
        masses = self.B.diagonal().real
        return np.where(masses > 0, masses, self.span.max(masses))[:, None] ** -0.5

    @property
    def has_one_unit(self) -> bool:
        return self.B is None or self.span.max(units := self.row_units()) <= ONE_UNIT * self.span.min(units)

    def random_point(self, rng: np.random.Generator, stack: tuple[int, ...] = ()) -> Array:
        y = self.gaussian(rng, stack)
        return self.normalize(y if self.has_one_unit else y * self.row_units())

    def contains(self, x: Array) -> Array:
        return (np.abs(self.gram(x) - np.eye(self.cols)) <= TOLERANCE).all(axis=(1, 2))

    def violation(self, x: Array) -> str | None:
        defect = np.abs(self.gram(x) - np.eye(self.cols)).max()
        product = "xᴴx" if self.B is None else "xᴴBx"
        remedy = "divide it by its norm" if self.cols == 1 else "orthonormalise its columns"
        return (
            None if defect <= TOLERANCE else f"{product} differs from the identity by {defect:.1e}; {remedy}"
        )

    def orthonormalized(self, y: Array, triangular: bool) -> Array:
        """Through the p × p Gram matrix, again if it was ill-conditioned, and by Householder if very."""
        if y.ndim == 3:
            return self._each_orthonormalized(y, triangular)
        for attempt in range(_MOST_PASSES):
            gram = self.gram(y)
            values, vectors = np.linalg.eigh(gram)
            # Once the columns are orthonormal, what ill-conditioning is left comes from B.
            if attempt == 0 and not values[0] > _USELESS * values[-1]:
                y = _householder(y, triangular, self.span)
                continue
            y = y @ _inverse_factor(gram, values, vectors, triangular)
            if values[0] > _ENOUGH * values[-1]:
                return y
        return y * np.nan

    def _each_orthonormalized(self, y: Array, triangular: bool) -> Array:
        if self.B is None and tiny.is_tiny(y):
            result = tiny.orthonormalized(y, triangular)
            if (hard := np.isnan(result[:, -1, -1])).any():
                hard &= are_finite(y)
                result[hard] = _householder(y[hard], triangular)
            return result
        result, pending = np.full_like(y, np.nan), np.arange(len(y))
        for attempt in range(_MOST_PASSES):
            is_finite = are_finite(gram := self.gram(y))
            y, gram, pending = y[is_finite], gram[is_finite], pending[is_finite]
            values, vectors = np.linalg.eigh(gram)
            easy = values[:, 0] > (0 if attempt else _USELESS * values[:, -1])
            y[easy] = y[easy] @ _inverse_factor(gram[easy], values[easy], vectors[easy], triangular)
            y[~easy] = np.nan if attempt else _householder(y[~easy], triangular)
            is_done = values[:, 0] > _ENOUGH * values[:, -1]
            result[pending[is_done]] = y[is_done]
            y, pending = y[~is_done], pending[~is_done]
        return result

    def normalize(self, y: Array) -> Array:
        return self.orthonormalized(y, triangular=False)

    def _retract_polar(self, x: Array, v: Array) -> Array:
        return self.normalize(x + v)

    def _retract_qr(self, x: Array, v: Array) -> Array:
        return self.orthonormalized(x + v, triangular=True)

    def normals(self, x: Array) -> tuple[Array, list[Array]] | None:
        return self.times_b(x), self._multiplier_basis()

    def tangent_bases(self, x: Array) -> Array:
        return complement(real_columns(self.times_b(x), self._multiplier_basis(), self.cols))

    def _outward_bases(self, x: Array) -> Array:
        """Of the tangents with XᴴBV = 0."""
        units = unit_matrices(self.rows - self.cols, self.cols, self.is_complex)
        return real_columns(complement(self.times_b(x)), units, self.cols)

    def _multiplier_basis(self) -> list[Array]:
        return [e + adjoint(e) for e in unit_matrices(self.cols, self.cols, self.is_complex) if _is_upper(e)]


def unit_matrices(rows: int, cols: int, is_complex: bool) -> list[Array]:
    units = list(np.eye(rows * cols).reshape(rows * cols, rows, cols))
    return units + [1j * e for e in units] if is_complex else units


def _is_upper(e: Array) -> bool:
    return bool(np.triu(e, int(np.iscomplexobj(e))).any())


def _inverse_factor(gram: Array, values: Array, vectors: Array, triangular: bool) -> Array:
    if triangular:
        return np.linalg.inv(adjoint(np.linalg.cholesky(gram)))
    return (vectors / np.sqrt(values)[..., None, :]) @ adjoint(vectors)


def _householder(y: Array, triangular: bool, span: Span = WHOLE) -> Array:
    if not triangular:
        left, _, right = span.svd(y)
        return left @ right
    q, r = span.qr(y)
    diagonal = r.diagonal(axis1=-2, axis2=-1)[..., None, :]
    return q * np.where(diagonal == 0, 1, np.sign(diagonal))
