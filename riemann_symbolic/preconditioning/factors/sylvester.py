"""Solves Σ L·V·R = C in O(n³): exactly for two terms, and through the nearest two terms for more."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la

from ...compiler.evaluation.factorization import adjoint
from ...errors import SetupFailed
from ..interface import Inverse
from ..systems.columns import is_hermitian

Array = np.ndarray
Pair = tuple[Array, Array]
# Mixtures of two terms that are tried, so that a definite or an invertible factor is found.
_ANGLES = np.pi * np.array([0, 4, 2, 6, 1, 3, 5, 7]) / 8


class DiagonalSylvester(Inverse):
    """In bases that diagonalise the factors on each side, the operator acts entry by entry."""

    def __init__(self, left: Array, right: Array, table: Array, definite: bool) -> None:
        self.left, self.right = left, right
        table = np.abs(table) if definite else table
        if not 0 < (largest := np.abs(table).max()) < np.inf:
            raise SetupFailed("the Sylvester operator is zero or not finite")
        # Singular directions get no step, which makes this a least-squares solution.
        is_singular = np.abs(table) <= 1e-15 * largest
        self.reciprocals = np.where(is_singular, definite / largest, 1 / np.where(is_singular, 1.0, table))
        self.work = table.size * sum(table.shape) // 8

    def stiffen(self, least: float) -> None:
        """Gives every direction at least this curvature, so that no nearly flat one takes the whole step."""
        squares = np.outer(*(np.linalg.norm(basis, axis=0) ** 2 for basis in (self.left, self.right)))
        np.minimum(self.reciprocals, 1 / (least * squares), out=self.reciprocals)

    def apply(self, b: Array, out: Array) -> None:
        core = (adjoint(self.left) @ b @ self.right) * self.reciprocals
        np.matmul(self.left @ core, adjoint(self.right), out=out)


class SchurSylvester(Inverse):
    """Bartels–Stewart, on A₁⁻¹A₂·V + V·B₁B₂⁻¹ = A₁⁻¹·C·B₂⁻¹."""

    def __init__(self, first: Pair, second: Pair, is_complex: bool) -> None:
        mixtures = [_mixed(first, second, angle) for angle in _ANGLES[:4]]
        (a1, b1), (a2, b2) = min(
            mixtures, key=lambda m: np.linalg.cond(m[0][0], 1) * np.linalg.cond(m[1][1], 1)
        )
        try:
            left_inverse, right_inverse = np.linalg.inv(a1), np.linalg.inv(b2)
            form = "complex" if is_complex else "real"
            self.s, self.u = la.schur(left_inverse @ a2, form)
            self.t, self.v = la.schur(b1 @ right_inverse, form)
        except (la.LinAlgError, ValueError) as error:
            raise SetupFailed(f"the Sylvester equation is singular: {error}") from None
        self.before, self.after = adjoint(self.u) @ left_inverse, right_inverse @ self.v
        self.work = len(a1) * len(b1) * (len(a1) + len(b1))

    def apply(self, b: Array, out: Array) -> None:
        core, scale, _ = la.get_lapack_funcs("trsyl", [self.s])(self.s, self.t, self.before @ b @ self.after)
        np.matmul(self.u @ (core / scale), adjoint(self.v), out=out)


def in_basis(terms: Sequence[Pair], left: Array, right: Array, definite: bool) -> DiagonalSylvester:
    def diagonal(basis: Array, matrix: Array) -> Array:
        return np.einsum("ij,ij->j", basis.conj(), matrix @ basis).real

    table = sum((np.outer(diagonal(left, a), diagonal(right, b)) for a, b in terms), np.zeros((1, 1)))
    return DiagonalSylvester(left, right, table, definite)


def sylvester_inverse(terms: Sequence[Pair], definite: bool, is_complex: bool) -> Inverse:
    if not all(np.isfinite(factor).all() for term in terms for factor in term):
        raise SetupFailed("the Sylvester operator is not finite")
    first, second = _nearest_two(terms)
    if definite or all(is_hermitian(factor) for factor in (*first, *second)):
        lefts, rights = zip(first, second, strict=True)
        left = _diagonalizing(*lefts)
        is_mirrored = lefts[0].shape == rights[0].shape and all(map(np.array_equal, lefts, rights[::-1]))
        right = left if is_mirrored else _diagonalizing(*rights)
        if left is not None and right is not None:
            return in_basis(terms, left, right, definite)
    if definite:
        raise SetupFailed("the Sylvester operator has no definite two-term part")
    return SchurSylvester(first, second, is_complex)


def _nearest_two(terms: Sequence[Pair]) -> tuple[Pair, Pair]:
    """The best two Kronecker terms (Van Loan and Pitsianis), from the factors' Gram matrices alone."""
    if len(terms) == 1:
        return terms[0], (terms[0][0], np.zeros_like(terms[0][1]))
    if len(terms) == 2:
        return terms[0], terms[1]
    roots = []
    for side in zip(*terms, strict=True):
        values, vectors = np.linalg.eigh([[np.vdot(a, b).real for b in side] for a in side])
        roots.append(vectors * np.sqrt(np.maximum(values, 0)))
    u, sigma, vt = np.linalg.svd(roots[0].T @ roots[1])
    lefts, rights = (np.array(side) for side in zip(*terms, strict=True))
    pairs = [
        (
            np.tensordot(roots[1] @ vt[k], lefts, 1),
            np.tensordot(roots[0] @ u[:, k], rights, 1) / max(sigma[k], 1e-8 * sigma[0]),
        )
        for k in range(2)
    ]
    return pairs[0], pairs[1]


def _mixed(first: Pair, second: Pair, angle: float) -> tuple[Pair, Pair]:
    """Two other terms with the same sum."""
    sizes = [float(np.linalg.norm(a)) or 1.0 for a, _ in (first, second)]
    (a1, b1), (a2, b2) = ((a / size, b * size) for (a, b), size in zip((first, second), sizes, strict=True))
    c, s = np.cos(angle), np.sin(angle)
    return (c * a1 + s * a2, c * b1 + s * b2), (c * a2 - s * a1, c * b2 - s * b1)


def _diagonalizing(a: Array, b: Array) -> Array | None:
    """T with TᴴAT and TᴴBT diagonal, if some combination of A and B is definite."""
    a, b = ((m + adjoint(m)) / (np.linalg.norm(m) or 1.0) for m in (a, b))
    for plain, other in ((a, b), (b, a)):
        if plain[0, 0] != 0 and np.array_equal(plain, plain[0, 0] * np.eye(len(plain))):
            return np.linalg.eigh(other)[1]
    for angle in _ANGLES:
        lead, other = np.cos(angle) * a + np.sin(angle) * b, np.cos(angle) * b - np.sin(angle) * a
        try:
            if np.linalg.norm(lead) > 1e-6:
                return la.eigh(other, lead * np.sign(lead.trace().real), check_finite=False)[1]
        except la.LinAlgError:
            continue
    return None
