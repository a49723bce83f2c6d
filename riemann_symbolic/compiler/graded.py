"""Matrices D·A·D, where A is well scaled and the diagonal D, which holds the units, is not.

The usual eigensolvers err by ε times the largest eigenvalue, which can be more than the small ones. Jacobi's
method on a Cholesky factor errs by ε·cond(A) relative to each, whatever D is (Demmel and Veselić). LAPACK's
own Jacobi driver is not used: it loses the small entries of the vectors, which matrix functions need.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from ..native.store import entry_point, helper

Array = np.ndarray
# Up to this ratio of diagonal entries the usual methods lose at most three digits, and are much faster.
_MILD = 1e3
# Jacobi's method converges quadratically, and on a pivoted factor within a few sweeps.
_MOST_SWEEPS = 30


def is_graded(diagonal: Array) -> Array:
    """For a matrix's diagonal, or each of a stack's: whether it is positive and widely spread."""
    least = diagonal.real.min(axis=-1)
    return (least > 0) & (diagonal.real.max(axis=-1) > _MILD * least)


def units(diagonal: Array) -> Array:
    """D, in powers of two, so that dividing by it is exact."""
    return np.ldexp(1.0, np.frexp(diagonal.real)[1] // 2)


def spectrum(matrix: Array) -> tuple[Array, Array]:
    """As `numpy.linalg.eigh`, but with relative accuracy if the matrix is positive definite."""
    factor, pivots, _, failed = la.get_lapack_funcs("pstrf", [matrix])(matrix, tol=0.0, lower=1)
    if failed:
        values, vectors = np.linalg.eigh(matrix)
        return values, vectors
    rows = np.ascontiguousarray(np.tril(factor).T)
    sweep = entry_point(
        _complex_sweep if rows.dtype.kind == "c" else _real_sweep, f"float64({rows.dtype.name}[:, ::1])"
    )
    for _ in range(_MOST_SWEEPS):
        if sweep(rows) <= len(rows) * np.finfo(float).eps:
            break
    lengths = np.linalg.norm(rows, axis=1)
    order = np.argsort(lengths)
    return lengths[order] ** 2, (rows.T / lengths)[np.ix_(np.argsort(pivots), order)]


# The store keeps one signature for each function.
def _real_sweep(rows: Array) -> float:
    return _sweep(rows)


def _complex_sweep(rows: Array) -> float:
    return _sweep(rows)


@helper
def _sweep(rows: Array) -> float:
    """Turns each pair of rows until it is orthogonal; gives the largest cosine that it met."""
    n, worst = len(rows), 0.0
    for i in range(n):
        for j in range(i):
            first, second, overlap = 0.0, 0.0, 0 * rows[0, 0]
            for k in range(n):
                a, b = rows[i, k], rows[j, k]
                first += (a.conjugate() * a).real
                second += (b.conjugate() * b).real
                overlap += a.conjugate() * b
            if overlap == 0:
                continue
            worst = max(worst, abs(overlap) / (math.sqrt(first) * math.sqrt(second)))
            gap = (second - first) / 2
            tangent = overlap / (gap + math.copysign(math.hypot(gap, abs(overlap)), gap))
            cosine = 1 / math.hypot(1.0, abs(tangent))
            for k in range(n):
                a, b = rows[i, k], rows[j, k]
                rows[i, k], rows[j, k] = cosine * (a - tangent.conjugate() * b), cosine * (b + tangent * a)
    return worst
