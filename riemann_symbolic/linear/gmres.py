"""One cycle of GMRES, preconditioned on the right so that it minimises the true residual.

SciPy's preconditions on the left, and orthogonalises one vector at a time on one thread.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from .krylov import Operator, Preconditioner, Vector, Watcher
from .vectors import Workspace

# The basis gets about this many entries (32 MB, a last-level cache), and at least _SHORTEST vectors.
_BASIS_ENTRIES = 4_000_000
_SHORTEST = 30


def restart_length(size: int) -> int:
    return min(size, Workspace.MAX_BASIS - 1, max(_SHORTEST, _BASIS_ENTRIES // size))


def gmres(
    operator: Operator,
    b: Vector,
    x: Vector,
    space: Workspace,
    *,
    tolerance: float,
    max_iterations: int,
    watch: Watcher,
    precondition: Preconditioner | None = None,
) -> int:
    """Adds an approximation of A⁻¹·b to x, and gives the number of iterations. The caller restarts."""
    length = min(restart_length(space.size), max_iterations)
    basis = space.basis(restart_length(space.size) + 1)
    norm = math.sqrt(space.dot(b, b))
    if norm == 0:
        return 0
    space.combine(basis[0], 1 / norm, b)
    # The residual norm follows from the Hessenberg matrix's left null vector, without rotations.
    columns: list[Vector] = []
    null, null_square = np.ones(length + 1), 1.0
    with space.borrow(2) as (z, update):
        for k in range(length):
            w = basis[k + 1]
            if precondition is not None:
                precondition(basis[k], z)
            operator(basis[k] if precondition is None else z, w)
            column = space.basis_dots(w, k + 1)
            square = space.add_from_basis(w, -column)
            # Classical Gram–Schmidt reads the basis twice, not k times; cancellation needs a second round.
            if square < 1e-2 * (column @ column):
                correction = space.basis_dots(w, k + 1)
                square = space.add_from_basis(w, -correction)
                column += correction
            if not math.isfinite(square):
                break
            below = math.sqrt(square)
            columns.append(np.append(column, below))
            if square <= 1e-30 * (column @ column):
                break
            null[k + 1] = -(null[: k + 1] @ column) / below
            null_square += null[k + 1] ** 2
            estimate = norm / math.sqrt(null_square)
            if estimate <= tolerance or watch(estimate):
                break
            space.combine(w, 1 / below, w)
        if columns:
            update.fill(0.0)
            space.add_from_basis(update, _least_squares(columns, norm))
            if precondition is not None:
                precondition(update, z)
            space.combine(x, 1.0, x, 1.0, update if precondition is None else z)
    return k + 1


def _least_squares(columns: list[Vector], norm: float) -> Vector:
    hessenberg = np.zeros((len(columns) + 1, len(columns)), order="F")
    for k, column in enumerate(columns):
        hessenberg[: k + 2, k] = column
    right_side = np.zeros(len(columns) + 1)
    right_side[0] = norm
    return np.ascontiguousarray(
        la.lstsq(hessenberg, right_side, lapack_driver="gelsy", check_finite=False)[0]
    )
