"""Scaling that makes pivots and singular values independent of the units of equations and unknowns."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sparse

_ROUNDS = 3


def balance(matrix: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """left·matrix·right, with about unit sums in its rows and columns (Ruiz), and the two diagonals."""
    sizes, (left, right) = abs(matrix), np.ones((2, matrix.shape[0]))
    for _ in range(_ROUNDS):
        sums = left * (sizes @ right), right * (left @ sizes)
        left, right = (s / np.sqrt(np.where(t > 0, t, 1.0)) for s, t in zip((left, right), sums, strict=True))
    left, right = (np.ldexp(1.0, np.frexp(scale)[1] - 1) for scale in (left, right))
    if not sparse.issparse(matrix):
        return left[:, None] * matrix * right, left, right
    data = matrix.data * np.repeat(left, np.diff(matrix.indptr)) * right[matrix.indices]
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape), left, right
