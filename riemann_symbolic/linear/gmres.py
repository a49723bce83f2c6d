"""One cycle of flexible GMRES: preconditioned on the right, so that it minimises the true residual, and by
something that may vary from one application to the next.

SciPy's preconditions on the left, and orthogonalises one vector at a time on one thread.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from ..native.spans import total_of
from .krylov import Operator, Preconditioner, Vector
from .vectors import Workspace

# The basis gets about this many entries (32 MB, a last-level cache), and at least _SHORTEST vectors.
_BASIS_ENTRIES = 4_000_000
_SHORTEST = 30


def restart_length(size: int) -> int:
    size = total_of(size)
    return min(size, Workspace.MAX_BASIS - 1, max(_SHORTEST, _BASIS_ENTRIES // size))


def gmres(
    operator: Operator,
    b: Vector,
    x: Vector,
    space: Workspace,
    *,
    tolerance: float,
    max_iterations: int,
    watch: Callable[[float, float], bool],
    precondition: Preconditioner | None = None,
) -> int:
    """Adds an approximation of A⁻¹·b to x, and gives the number of iterations. The caller restarts.

    `watch` is also told the length of the basis, which each iteration has to read.
    """
    length = min(restart_length(space.size), max_iterations)
    # The preconditioned vectors follow the orthonormal ones.
    room = restart_length(space.size) + 1
    basis, first = space.basis(2 * room), 0 if precondition is None else room
    norm = math.sqrt(space.dot(b, b))
    if norm == 0:
        return 0
    space.combine(basis[0], 1 / norm, b)
    # The residual norm follows from the Hessenberg matrix's left null vector, without rotations.
    columns: list[Vector] = []
    null, null_square = np.ones(length + 1), 1.0
    for k in range(length):
        w = basis[k + 1]
        if precondition is not None:
            precondition(basis[k], basis[first + k])
        operator(basis[first + k], w)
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
        if estimate <= tolerance or watch(estimate, k):
            break
        space.combine(w, 1 / below, w)
    if columns:
        space.add_from_basis(x, _least_squares(columns, norm), first)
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
