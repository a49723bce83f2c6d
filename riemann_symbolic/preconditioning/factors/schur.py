"""A few dense rows and columns, eliminated around a solver for the rest of a matrix."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ...compiler.assembly.linear_maps import selection

Array = np.ndarray
Solve = Callable[[Array], Array]


def around_hubs(matrix: csr_array, is_hub: Array, solve: Solve) -> Solve:
    """`solve` takes vectors and blocks of columns, for the matrix without its hubs."""
    hubs = np.flatnonzero(is_hub)
    others = slice(hubs[0]) if is_hub[hubs[0] :].all() else np.flatnonzero(~is_hub)
    rows, columns = matrix[hubs].toarray(), matrix @ selection(hubs, len(is_hub)).T.toarray()
    rows, solved = rows[:, others], solve(columns[others])
    inverse = balanced_inverse(columns[hubs] - rows @ solved)

    def apply(b: Array) -> Array:
        x, y = np.empty_like(b), solve(b[others])
        x[hubs] = inverse @ (b[hubs] - rows @ y)
        y -= np.dot(solved, x[hubs])
        x[others] = y
        return x

    return apply


def balanced_inverse(matrix: Array) -> Array:
    """Near a solution the factorised matrix is almost singular, so these entries differ hugely in size."""
    if not np.isfinite(matrix).all():
        return np.zeros_like(matrix)
    sizes = np.abs(matrix).max(axis=1)
    scale = 1 / np.sqrt(np.where(sizes > 0, sizes, 1.0))
    return scale[:, None] * np.linalg.pinv(scale[:, None] * matrix * scale, rcond=1e-15) * scale
