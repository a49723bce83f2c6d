from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.linalg as la

from ..compiler.evaluation.factorization import adjoint, are_finite, general_function
from ..compiler.ir import Node
from ..compiler.ir import algebra as al
from .base import FARTHEST, TOLERANCE, Array, Manifold

# With a unit diagonal, a matrix of this condition number is singular to rounding. A run has made it so if it
# was this many times better at the start.
_SINGULAR, _WORSENED = 1e13, 100


class SPD(Manifold):
    """n × n symmetric or Hermitian positive definite matrices, with ⟨U, V⟩ = tr(P⁻¹UP⁻¹V)."""

    retractions = ("exp", "exp-product", "second-order", "first-order")
    has_ambient_metric = False
    is_bounded = False
    is_two_sided = True

    def __init__(self, n: Any, *, complex: bool = False) -> None:
        super().__init__(n, n, complex)

    @staticmethod
    def variable_flags(is_complex: bool) -> tuple[str, ...]:
        return "definite", "hermitian" if is_complex else "symmetric"

    def projection(self, x: Node, u: Node) -> Node:
        return al.sym(u)

    def curvature_term(self, x: Node, v: Node, field: Node) -> Node:
        return al.scale(-1, al.sym(al.matmul(v, al.matrix_power(x, -1), al.sym(field))))

    def raise_index(self, x: Node, euclidean_gradient: Node) -> Node:
        return al.matmul(x, al.sym(euclidean_gradient), x)

    def to_coordinates(self, x: Node, v: Node) -> Node:
        root = al.matrix_power(x, -0.5)
        return al.matmul(root, v, root)

    def from_coordinates(self, x: Node, w: Node) -> Node:
        root = al.matrix_power(x, 0.5)
        return al.matmul(root, w, root)

    def squared_distance(self, x: Node, y: Node) -> Node:
        # The root of data is taken only once.
        first, second = sorted((x, al.sym(y)), key=lambda node: node.phase)
        logarithm = al.matrix_function(("log", 0.0), self.to_coordinates(first, second))
        return al.real(al.trace(al.matmul(logarithm, logarithm)))

    @property
    def dimension(self) -> int:
        return self.rows**2 if self.is_complex else self.rows * (self.rows + 1) // 2

    def normalize(self, y: Array) -> Array:
        return (y + adjoint(y)) / 2

    def violation(self, x: Array) -> str | None:
        if (_diagonal(x) > 0).all() and (np.abs(x - adjoint(x)) > TOLERANCE * _scales(x)).any():
            return f"it is not {'Hermitian' if self.is_complex else 'symmetric'}"
        try:
            np.linalg.cholesky(x)
        except np.linalg.LinAlgError:
            return f"it is not positive definite: its smallest eigenvalue is {np.linalg.eigvalsh(x)[0]:.3g}"
        return None

    def contains(self, x: Array) -> Array:
        is_symmetric = (np.abs(x - adjoint(x)) <= TOLERANCE * _scales(x)).all(axis=(1, 2))
        try:
            np.linalg.cholesky(x)
        except np.linalg.LinAlgError:
            return is_symmetric & (_conditions(x) < _SINGULAR)
        return is_symmetric

    def random_point(self, rng: np.random.Generator, stack: tuple[int, ...] = ()) -> Array:
        basis = np.linalg.qr(self.gaussian(rng, stack))[0]
        return self.normalize(basis * np.exp(rng.uniform(-1, 1, (*stack, 1, self.rows))) @ adjoint(basis))

    def distance(self, x: Array, y: Array) -> float:
        ratio = _solve_lower(np.linalg.cholesky(x), np.linalg.cholesky(y))
        return 2 * float(np.linalg.norm(np.log(np.linalg.svd(ratio, compute_uv=False))))

    def length_scale(self, x: Array) -> float:
        return math.sqrt(x.size / self.rows)

    def longest_fraction(self, x: Array, coordinates: Array) -> float:
        """Caps ‖P^−½ V P^−½‖₂ at 1, so that no eigenvalue changes by more than a factor e."""
        if x.ndim == 3:
            bound = float(np.linalg.norm(coordinates, axis=(1, 2)).max(initial=0))
        else:
            bound = float(np.linalg.norm(coordinates))
        if 1 < bound < math.inf:
            bound = float(np.abs(np.linalg.eigvalsh(coordinates)).max())
        return 1 / max(bound, 1e-300)

    def has_escaped(self, x: Array, start: Array) -> bool:
        growth = _diagonal(x) / _diagonal(start)
        if not ((growth > 1 / FARTHEST) & (growth < FARTHEST)).all():
            return True
        if x.ndim == 3:
            is_singular = (conditions := _conditions(x)) > _SINGULAR
            return bool((conditions[is_singular] > _WORSENED * _conditions(start[is_singular])).any())
        return (now := _condition(x)) > _SINGULAR and now > _WORSENED * _condition(start)

    def entry_scales(self, x: Array) -> Array:
        return _scales(x)

    def tangent_bases(self, x: Array) -> Array:
        rows, cols = np.triu_indices(self.rows)
        basis = np.zeros((self.rows, self.rows, 1 + self.is_complex, self.dimension))
        real, imaginary = np.split(np.arange(self.dimension), [len(rows)])
        basis[rows, cols, 0, real] = basis[cols, rows, 0, real] = np.where(rows == cols, 1, math.sqrt(0.5))
        if self.is_complex:
            rows, cols = np.triu_indices(self.rows, 1)
            basis[rows, cols, 1, imaginary], basis[cols, rows, 1, imaginary] = math.sqrt(0.5), -math.sqrt(0.5)
        return np.tile(basis.reshape(-1, self.dimension), (len(x), 1, 1))

    def _retract_exp(self, x: Array, v: Array) -> Array:
        # With P = LLᵀ the map is L expm(L⁻¹VL⁻ᵀ) Lᵀ, for any such L.
        factor = np.linalg.cholesky(x)
        if x.ndim == 3:
            whitened = _solve_lower(factor, adjoint(_solve_lower(factor, v)))
        else:
            whitened = (la.lapack.zhegst if self.is_complex else la.lapack.dsygst)(v, factor, lower=1)[0]
        if not np.isfinite(whitened).all():
            return x * np.nan
        values, vectors = np.linalg.eigh(whitened)
        half = factor @ (vectors * np.exp(values / 2)[..., None, :])
        # Only a real product with its own transpose comes out exactly symmetric.
        return self.normalize(half @ adjoint(half)) if self.is_complex else half @ adjoint(half)

    def _retract_exp_product(self, x: Array, v: Array) -> Array:
        scales = _scales(x)
        growth = general_function(("exp", 0.0), np.linalg.solve(x / scales, v / scales))
        return self.normalize(x / scales @ growth * scales)

    def _retract_second_order(self, x: Array, v: Array) -> Array:
        half = _solve_lower(np.linalg.cholesky(x), v)
        return self.normalize(x + v + adjoint(half) @ half / 2)

    def _retract_first_order(self, x: Array, v: Array) -> Array:
        return self.normalize(x + v)


def _diagonal(x: Array) -> Array:
    return x.diagonal(axis1=-2, axis2=-1).real


def _scales(x: Array) -> Array:
    roots = np.sqrt(_diagonal(x))
    return roots[..., :, None] * roots[..., None, :]


def _solve_lower(factor: Array, right_side: Array) -> Array:
    if factor.ndim == 2:
        return la.solve_triangular(factor, right_side, lower=True, check_finite=False)
    # With rows of unit length, the pivots do not depend on the units.
    lengths = np.linalg.norm(factor, axis=2, keepdims=True)
    return np.linalg.solve(factor / lengths, right_side / lengths)


def _conditions(x: Array) -> Array:
    """As `_condition`, for a stack."""
    with np.errstate(all="ignore"):
        x = x / _scales(x)
        values = np.linalg.eigvalsh(np.where(are_finite(x)[:, None, None], x, 0))
        return np.where(values[:, 0] > 0, values[:, -1] / values[:, 0], math.inf)


def _condition(x: Array) -> float:
    """Of x with a unit diagonal, which no change of units alters."""
    x = x / _scales(x)
    factorize, estimate = la.get_lapack_funcs(("potrf", "pocon"), [x])
    factor, failed = factorize(x)
    return math.inf if failed else 1 / max(estimate(factor, np.abs(x).sum(axis=0).max())[0], 1e-300)
