"""Constraints and low-rank terms, eliminated around a factorisation that does not contain them.

Their dense rows and columns would ruin its sparsity.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...compiler.evaluation.factorization import adjoint
from ..factors.schur import Array, Solve, balanced_inverse

# Up to this many constraints are borders. Any others are left to the projection.
MAX_NORMALS = 300


class Border(NamedTuple):
    """The operator is K + columns·rowsᴴ, on vectors orthogonal to `normals` and up to multiples of them."""

    columns: Array
    rows: Array
    normals: Array

    def doubled(self) -> Border:
        """The border of [[μI, J], [Jᴴ, −μI]]."""

        def stacked(top: Array, bottom: Array) -> Array:
            return np.block([[top, np.zeros_like(bottom)], [np.zeros_like(top), bottom]])

        rows = np.roll(stacked(self.rows, self.columns), len(self.rows), axis=0)
        return Border(stacked(self.columns, self.rows), rows, stacked(self.normals, self.normals))


def bordered(solve: Solve, border: Border) -> Solve:
    """Woodbury's formula and the constraints in one small system, for one right side at a time."""
    rows = adjoint(np.hstack([border.rows, border.normals]))
    if not len(rows):
        return solve
    solved = solve(np.hstack([border.columns, border.normals]))
    schur = (rows @ solved).real + np.diag(np.arange(len(rows)) < border.rows.shape[1])
    inverse = balanced_inverse(schur)

    def apply(b: Array) -> Array:
        y = solve(b)
        return y - np.dot(solved, inverse @ (rows @ y).real)

    return apply


def bordered_columns(
    solves: Sequence[Solve], forth: Array, back: Array, normals: Array, multipliers: Sequence[Array]
) -> Solve:
    """Shifted systems, one per column, coupled by Re⟨S, NᴴV⟩ = 0 for every multiplier S."""
    basis = np.array(multipliers)
    solved = [solve(normals) for solve in solves]
    overlaps = np.array([adjoint(normals) @ block for block in solved])

    def violations(overlap: Array) -> Array:
        return np.tensordot(overlap @ back, basis.conj(), axes=([-2, -1], [1, 2])).real

    inverse = balanced_inverse(violations(np.einsum("jab,mbj->maj", overlaps, basis @ forth)).T)

    def apply(b: Array) -> Array:
        turned = b @ forth
        y = np.column_stack([solve(turned[:, j]) for j, solve in enumerate(solves)])
        multiplier = np.tensordot(inverse @ violations(adjoint(normals) @ y), basis, axes=1) @ forth
        return (y - np.column_stack([block @ multiplier[:, j] for j, block in enumerate(solved)])) @ back

    return apply
