"""Retractions to XᴴX = I for stacks of tiny items, written on tiles."""

from __future__ import annotations

import numpy as np

from ..compiler import jets
from ..native import small
from .base import Array

# Beyond this many real rows, LAPACK on each item is as fast.
_LARGEST_ORDER = 12
# Of the Gram matrix. An item beyond it comes back as NaN, for Householder's reflections to deal with.
_WORST_CONDITION = 1e6
# From this distance between XᴴX and I, one step without an inverse leaves only rounding.
_NEARLY_ORTHONORMAL = 1e-8
_MOST_STEPS = 12


def is_tiny(y: Array) -> bool:
    return y.ndim == 3 and small.real_order(y) <= _LARGEST_ORDER


def polar(y: Array) -> Array:
    """By Newton's iteration Y ← (μY + Y·(YᴴY)⁻¹/μ)/2, where μ balances the two terms."""
    for _ in range(_MOST_STEPS):
        gram = small.product(y.swapaxes(0, 1), y)
        defect = gram.copy()
        small.diagonal(defect)[...] -= 1
        if not (small.squared_norms(defect) > _NEARLY_ORTHONORMAL**2).any():
            return y - small.product(y, defect) / 2
        factor = small.inverse(gram)
        size, inverse_size = small.squared_norms(gram), small.squared_norms(factor)
        balance = np.sqrt(np.sqrt(np.sqrt(inverse_size / size)))
        factor *= np.where(size * inverse_size < _WORST_CONDITION**2, 0.5 / balance, np.nan)
        small.diagonal(factor)[...] += balance / 2
        y = small.product(y, factor)
    return y * np.nan


def q_factor(y: Array) -> Array:
    """By Gram and Schmidt, twice for each column."""
    for j in range(y.shape[1]):
        column, earlier = y[:, j], y[:, :j]
        before = np.einsum("it,it->t", column, column)
        for _ in range(2 if j else 0):
            column -= np.einsum("ikt,kt->it", earlier, np.einsum("ikt,it->kt", earlier, column))
        after = np.einsum("it,it->t", column, column)
        column *= np.where(after * _WORST_CONDITION > before, 1 / np.sqrt(after), np.nan)
    return y


def _generator(x: Array, v: Array) -> Array:
    """The skew Ω with ΩX = V that turns nothing else."""
    transposed = np.ascontiguousarray(x.swapaxes(0, 1))
    half = small.product(v - small.product(x, small.product(transposed, v)) / 2, transposed)
    return half - half.swapaxes(0, 1)


def geodesic(x: Array, v: Array) -> Array:
    return polar(small.product(jets.exp(_generator(x, v)[None])[0], x))


def cayley(x: Array, v: Array) -> Array:
    """(I − Ω/2)⁻¹(I + Ω/2) is 2(I − Ω/2)⁻¹ − I."""
    matrix = _generator(x, v) / -2
    small.diagonal(matrix)[...] += 1
    return polar(2 * small.solve(matrix, x) - x)
