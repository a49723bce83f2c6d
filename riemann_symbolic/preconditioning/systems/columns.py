"""An operator V ↦ Σ S·V·R + D∘V, turned into one shifted system per column."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la

from ...compiler.assembly.linear_maps import plus_diagonal
from ...compiler.evaluation.evaluate import matrix_sum
from ...compiler.evaluation.factorization import adjoint
from ...native.spans import WHOLE, Span, span_of, total_of
from ..rows import Rows, nudge, rows_of, without_zeros

Array = np.ndarray
# Shares of its own diagonal that are added to a Hessian that is not yet definite.
_SHARES = (1e-4, 1e-2, 1.0)
# A smaller shift is worth a try only below this share of one that is sure to work.
_NEARLY = 0.3


@dataclass
class Part:
    """One term S·V·R. A diagonal S is given as a 1-D array."""

    left: Any
    right: Array
    # Whether it comes from the manifold's curvature: the Lagrange multiplier's term.
    from_curvature: bool

    def entries(self, rows: int) -> int:
        return total_of(rows) if self.left.ndim == 1 else self.left.size

    @cached_property
    def rows(self) -> Rows:
        return rows_of(self.left)

    @property
    def diagonal(self) -> Array:
        return self.left if self.left.ndim == 1 else self.rows.diagonal


def is_hermitian(matrix: Any) -> bool:
    return bool(abs(matrix - adjoint(matrix)).max() <= 1e-10 * abs(matrix).max())


def positive_sum(own: Array, curvature: Array, span: Span = WHOLE) -> Array:
    """Without the multiplier where it would cancel the rest, as it does for an eigenvalue."""
    sizes = np.where(own * curvature < 0, np.maximum(np.abs(own), np.abs(curvature)), np.abs(own + curvature))
    return without_zeros(sizes, span)


class ColumnSystems:
    """With V = Y·back, column j of Y solves `matrix(j)`·y = (right side·forth)[:, j].

    This is exact for two terms, whose small factors are diagonalised together. Of further terms only the
    diagonal in that basis is kept.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        entrywise: Array | None,
        shape: tuple[int, int],
        self_adjoint: bool,
        is_complex: bool = False,
    ) -> None:
        # Whether the unknowns are, which the matrices need not be.
        self.is_complex = is_complex
        self.parts, self.shape, self.self_adjoint = parts, shape, self_adjoint
        self.span = span_of(shape[0])
        self.is_real = not any(a.dtype.kind == "c" for part in parts for a in (part.left, part.right))
        self.forth, self.back = _common_basis(parts, shape, self_adjoint)
        weights = [np.diagonal(self.back @ part.right @ self.forth) for part in parts]
        self.weights = [weight.real if self_adjoint else weight for weight in weights]
        self._given = entrywise
        mixing = self.back.T * self.forth
        self.entrywise = None if entrywise is None else entrywise @ (mixing.real if self_adjoint else mixing)

    @cached_property
    def largest(self) -> Part | None:
        """Of the parts that are not diagonal."""
        return max(
            (part for part in self.parts if part.left.ndim == 2), key=lambda p: p.left.size, default=None
        )

    @property
    def entries(self) -> int:
        return sum(part.left.size for part in self.parts if part.left.ndim == 2)

    def negated(self) -> ColumnSystems:
        parts = [replace(part, right=-part.right) for part in self.parts]
        entrywise = None if self._given is None else -self._given
        return ColumnSystems(parts, entrywise, self.shape, self.self_adjoint, self.is_complex)

    @property
    def is_negative(self) -> bool:
        """Whether the field's own terms have a negative diagonal, as Δu has."""
        return bool(self.span.mean(self._diagonals[0]) < 0)

    def _pieces(self, j: int, curvature: float = 1.0, unit: float = 1.0) -> tuple[Any, Array]:
        """A matrix and a diagonal that add up to column j's over `unit`, with its curvature terms scaled."""
        matrices = []
        diagonal = np.zeros(self.shape[0]) if self.entrywise is None else self.entrywise[:, j] / unit
        for part, weights in zip(self.parts, self.weights, strict=True):
            weight = weights[j] * (curvature if part.from_curvature else 1.0) / unit
            if part.left.ndim == 1:
                diagonal = diagonal + weight * part.left
            elif weight != 0:
                matrices.append(part.left if weight == 1 else part.left * weight)
        return matrix_sum(matrices, (self.shape[0],) * 2), diagonal

    def matrix(self, j: int) -> Any:
        return plus_diagonal(*self._pieces(j))

    @cached_property
    def _diagonals(self) -> tuple[Array, Array]:
        """Of the field's own terms, and of the curvature's, for every column."""
        totals = [
            np.zeros(self.shape) if self.entrywise is None else self.entrywise.real,
            np.zeros(self.shape),
        ]
        for part, weights in zip(self.parts, self.weights, strict=True):
            totals[part.from_curvature] = totals[part.from_curvature] + np.outer(part.diagonal, weights).real
        return totals[0], totals[1]

    def positive_diagonals(self) -> Array:
        return positive_sum(*self._diagonals, self.span)

    @cached_property
    def _mean_diagonals(self) -> Array:
        means = (
            np.zeros(self.shape[1]) if self.entrywise is None else self.span.mean(self.entrywise.real, axis=0)
        )
        for part, weights in zip(self.parts, self.weights, strict=True):
            means = means + (self.span.mean(part.diagonal) * weights).real
        return means

    @cached_property
    def _lowest(self) -> int:
        """The column that is furthest from definite."""
        return int(self._mean_diagonals.argmin()) if self.shape[1] > 1 else 0

    @cached_property
    def unit(self) -> float:
        """The weight of the largest matrix. Dividing by it lets that matrix be used without a copy."""
        pairs = zip(self.parts, self.weights, strict=True)
        return (
            float(
                max(((p.entries(self.shape[0]), abs(w[self._lowest])) for p, w in pairs), default=(0, 1))[1]
            )
            or 1.0
        )

    def definite_candidates(
        self, nearness: float | None = None, regularity: float = 0.0, keeps_skew: bool = False
    ) -> Iterator[Any]:
        """Matrices near the lowest column's over `unit`, each likelier to be definite; the last is.

        A solver that can prove definiteness passes `nearness`, the least shift that is worth a try. One that
        cannot take a singular matrix, such as a graph Laplacian, passes a relative `regularity`. Without
        `keeps_skew`, an unsymmetric matrix gives its symmetric part.
        """
        j, unit, span = self._lowest, self.unit, self.span

        def pieces(curvature: float) -> tuple[Any, Array]:
            matrix, diagonal = self._pieces(j, curvature, unit)
            if not (self.self_adjoint or keeps_skew):
                matrix = (matrix + adjoint(matrix)) / 2
            return matrix.real if self.is_real and matrix.dtype.kind == "c" else matrix, diagonal.real

        def whole(matrix: Any, diagonal: Array) -> Any:
            diagonal = (
                diagonal + nudge(rows.norms + np.abs(extra), regularity, span) if regularity else diagonal
            )
            return plus_diagonal(matrix, diagonal) if span.any(diagonal) else matrix

        matrix, extra = pieces(1.0)
        rows = next((part.rows for part in self.parts if part.left is matrix), None) or rows_of(matrix)
        diagonal = rows.diagonal.real + extra
        gershgorin = max(float(span.max(rows.couplings - diagonal)), 0.0)
        curved = [(p, w[j]) for p, w in zip(self.parts, self.weights, strict=True) if p.from_curvature]
        lift = sum((part.diagonal * (-weight / unit) for part, weight in curved), np.zeros(1)).real
        # Dropping the multiplier leaves the user's own matrix, which is often definite.
        can_drop = span.min(diagonal + lift) > 0 and 0 < span.mean(lift) <= 1.001 * gershgorin
        reach = float(span.mean(lift)) if can_drop else gershgorin
        shift = max(nearness, float(np.ptp(self._mean_diagonals))) / unit if nearness else np.inf
        if (
            span.min(diagonal + lift) > 0 >= span.mean(lift)
            and gershgorin > 0
            and not (span.any(lift) and nearness)
        ):
            # A stiffness matrix is definite without being dominant, and no multiplier calls for a shift.
            yield whole(matrix, extra)
            for share in () if span.any(lift) else _SHARES:
                if share * span.mean(diagonal) < _NEARLY * reach:
                    yield whole(matrix, extra + share * diagonal)
            shift = np.inf
        while shift < _NEARLY * reach:
            yield whole(*pieces(1 - shift / reach)) if can_drop else whole(matrix, extra + shift)
            shift *= 10
        if can_drop:
            has_mass = any(part.left.ndim == 2 for part, _ in curved)
            yield whole(*pieces(0.0)) if has_mass else whole(matrix, extra + lift)
        yield whole(matrix, extra + gershgorin)


def _common_basis(parts: Sequence[Part], shape: tuple[int, int], self_adjoint: bool) -> tuple[Array, Array]:
    rows, p = shape
    identity = np.eye(p)
    if p == 1 or not parts:
        return identity, identity
    # The term with the most entries leads; its small factor becomes ±I if it can.
    first = max(parts, key=lambda part: (part.entries(rows), not part.from_curvature))
    rest = [part.right * span_of(rows).mean(np.abs(part.diagonal)) for part in parts if part is not first]
    lead, other = (first.right, sum(rest[1:], rest[0])) if rest else (identity, first.right)
    if self_adjoint or (is_hermitian(lead) and is_hermitian(other)):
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
