"""An operator V ↦ Σ S·V·R + D∘V, turned into one shifted system per column."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sparse

from ..compiler.evaluate import dense
from ..compiler.factorization import adjoint

Array = np.ndarray


class Part(NamedTuple):
    left: Any
    right: Array
    # Whether it comes from the manifold's curvature: the Lagrange multiplier's term.
    from_curvature: bool


def matrix_sum(matrices: Sequence[Any], shape: tuple[int, int]) -> Any:
    """Sparse, unless one of them is dense."""
    if not all(map(sparse.issparse, matrices)):
        matrices = [dense(m) for m in matrices]
    return reduce(lambda a, b: a + b, matrices) if matrices else sparse.csr_array(shape)


def plus_diagonal(matrix: Any, diagonal: Array | float) -> Any:
    extra = sparse.diags_array(np.broadcast_to(diagonal, matrix.shape[:1]), format="csr")
    return matrix_sum([matrix, extra], matrix.shape)


def is_hermitian(matrix: Any) -> bool:
    return bool(abs(matrix - adjoint(matrix)).max() <= 1e-10 * abs(matrix).max())


class ColumnSystems:
    """With V = Y·back, column j of Y solves `matrix(j)`·y = (right side·forth)[:, j].

    This is exact for two terms, whose small factors are diagonalised together. Of further terms only the
    diagonal in that basis is kept.
    """

    def __init__(
        self, parts: Sequence[Part], entrywise: Array | None, shape: tuple[int, int], definite: bool
    ) -> None:
        self.parts, self.shape = parts, shape
        self.forth, self.back = _common_basis(parts, shape[1], definite)
        self.weights = [np.diagonal(self.back @ part.right @ self.forth) for part in parts]
        if definite:
            self.weights = [weight.real for weight in self.weights]
        mixing = self.back.T * self.forth
        self.entrywise = None if entrywise is None else entrywise @ (mixing.real if definite else mixing)

    def matrix(self, j: int, curvature: bool | None = None) -> Any:
        """All terms, or only those that are, or are not, from the curvature."""
        chosen = [
            part.left if weight[j] == 1 else part.left * weight[j]
            for part, weight in zip(self.parts, self.weights, strict=True)
            if curvature in (None, part.from_curvature)
        ]
        if self.entrywise is not None and not curvature:
            chosen.append(sparse.diags_array(self.entrywise[:, j], format="csr"))
        return matrix_sum(chosen, (self.shape[0],) * 2)

    def diagonals(self, curvature: bool) -> Array:
        total = np.zeros(self.shape) if curvature or self.entrywise is None else self.entrywise
        for part, weight in zip(self.parts, self.weights, strict=True):
            if part.from_curvature == curvature:
                total = total + part.left.diagonal()[:, None] * weight
        return total

    @cached_property
    def lowest(self) -> int:
        """The column whose matrix is furthest from definite. Made definite, it serves them all."""
        return int((self.diagonals(False) + self.diagonals(True)).real.sum(axis=0).argmin())

    @cached_property
    def spread(self) -> float:
        """How far the columns' shifts are apart."""
        return float(np.ptp((self.diagonals(False) + self.diagonals(True)).real.mean(axis=0)))

    def positive_diagonals(self) -> Array:
        """Without the multiplier where it would cancel the rest, as it does for an eigenvalue."""
        own, curvature = self.diagonals(False).real, self.diagonals(True).real
        diagonals = np.where(
            own * curvature < 0, np.maximum(np.abs(own), np.abs(curvature)), np.abs(own + curvature)
        )
        return np.where(diagonals > 0, diagonals, diagonals.mean() or 1.0)

    def definite_candidates(self, nearness: float | None = None) -> Iterator[Any]:
        """Matrices near the lowest column's, each likelier to be positive definite; the last certainly is.

        A solver that can prove definiteness passes `nearness`, the least shift that is worth a try.
        """
        j = self.lowest
        whole, own = self.matrix(j), self.matrix(j, curvature=False)
        if not is_hermitian(whole):
            whole, own = (whole + adjoint(whole)) / 2, (own + adjoint(own)) / 2
        diagonal, own_diagonal = whole.diagonal().real, own.diagonal().real
        norms = np.asarray(abs(whole).sum(axis=1)).ravel()
        # A singular matrix, such as a graph Laplacian, becomes barely definite.
        tiny = 1e-13 * np.where(norms > 0, norms, norms.mean() or 1.0)
        gershgorin = max(float((norms - np.abs(diagonal) - diagonal).max()), 0.0)
        lift = float((own_diagonal - diagonal).mean())
        can_drop = own_diagonal.min() > 0 and 0 < lift <= 1.001 * gershgorin
        shift = max(nearness, self.spread) if nearness else np.inf
        while shift < 0.3 * (lift if can_drop else gershgorin):
            share = shift / lift if can_drop else 0.0
            yield (
                plus_diagonal(whole * (1 - share) + own * share, tiny)
                if can_drop
                else plus_diagonal(whole, shift + tiny)
            )
            shift *= 10
        if can_drop:
            yield plus_diagonal(own, tiny)
        yield plus_diagonal(whole, gershgorin + tiny)


def _common_basis(parts: Sequence[Part], p: int, definite: bool) -> tuple[Array, Array]:
    identity = np.eye(p)
    if p == 1 or not parts:
        return identity, identity
    # The term with the most entries leads; its small factor becomes ±I if it can.
    ranked = sorted(
        parts, key=lambda part: -(part.left.nnz if sparse.issparse(part.left) else part.left.size)
    )
    lead, rest = ranked[0].right, [part.right * part.left.diagonal().mean() for part in ranked[1:]]
    lead, other = (lead, sum(rest[1:], rest[0])) if rest else (identity, lead)
    if definite or (is_hermitian(lead) and is_hermitian(other)):
        lead, other = (lead + adjoint(lead)) / 2, (other + adjoint(other)) / 2
        try:
            basis = la.eigh(other, lead * np.sign(lead.trace().real), check_finite=False)[1]
        except la.LinAlgError:
            basis = np.linalg.eigh(lead)[1]
        return basis, adjoint(basis)
    inverse = np.linalg.pinv(lead)
    basis = np.linalg.eig(other @ inverse)[1]
    if np.linalg.cond(basis) > 1e8 or np.linalg.cond(lead) > 1e8:
        return identity, identity
    return inverse @ basis, np.linalg.inv(basis)
