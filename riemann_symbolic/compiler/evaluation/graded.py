"""Matrices D·A·D, where A is well scaled and the diagonal D, which holds the units, is not.

The usual eigensolvers err by ε times the largest eigenvalue, which can be more than the small ones. Jacobi's
method on a Cholesky factor errs by ε·cond(A) relative to each, whatever D is (Demmel and Veselić). LAPACK's
own Jacobi driver is not used: it loses the small entries of the vectors, which matrix functions need.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from ...native.store import entry_point, helper

Array = np.ndarray
# Up to this ratio of diagonal entries the usual methods lose at most three digits, and are much faster.
_MILD = 1e3
# Jacobi's method converges quadratically, and on a pivoted factor within a few sweeps.
_MOST_SWEEPS = 30
_EPSILON = 2.0**-52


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
        if sweep(rows) <= len(rows) * _EPSILON:
            break
    lengths = np.linalg.norm(rows, axis=1)
    order = np.argsort(lengths)
    return lengths[order] ** 2, (rows.T / lengths)[np.ix_(np.argsort(pivots), order)]


def spectra(stack: Array) -> tuple[Array, Array]:
    """`spectrum` of each item."""
    rows, is_definite = np.zeros(stack.shape, stack.dtype), np.zeros(len(stack), bool)
    kind = f"{stack.dtype.name}[:, :, ::1], "
    job = _complex_items if stack.dtype.kind == "c" else _real_items
    entry_point(job, f"({kind}{kind}boolean[::1])")(np.array(stack, order="C"), rows, is_definite)
    rows[~is_definite] = np.eye(stack.shape[1])
    lengths = np.linalg.norm(rows, axis=2, keepdims=True)
    order = np.argsort(lengths, axis=1)
    values = np.take_along_axis(lengths, order, axis=1)[:, :, 0] ** 2
    vectors = np.take_along_axis(rows / lengths, order, axis=1).swapaxes(1, 2)
    values[~is_definite], vectors[~is_definite] = np.linalg.eigh(stack[~is_definite])
    return values, vectors


# The store keeps one signature for each function.
def _real_sweep(rows: Array) -> float:
    return _sweep(rows)


def _complex_sweep(rows: Array) -> float:
    return _sweep(rows)


def _real_items(stack: Array, rows: Array, is_definite: Array) -> None:
    _orthogonal_factors(stack, rows, is_definite)


def _complex_items(stack: Array, rows: Array, is_definite: Array) -> None:
    _orthogonal_factors(stack, rows, is_definite)


@helper
def _orthogonal_factors(stack: Array, rows: Array, is_definite: Array) -> None:
    for k in range(len(stack)):
        is_definite[k] = _factor(stack[k], rows[k])
        for _ in range(_MOST_SWEEPS if is_definite[k] else 0):
            if _sweep(rows[k]) <= rows.shape[1] * _EPSILON:
                break


@helper
def _factor(matrix: Array, rows: Array) -> bool:
    """Cholesky's method with pivoting, on the lower triangle. The factor's columns go to `rows`."""
    n = len(matrix)
    for step in range(n):
        pivot = 0
        for i in range(n):
            if matrix[i, i].real > matrix[pivot, pivot].real:
                pivot = i
        if not matrix[pivot, pivot].real > 0:
            return False
        scale = 1 / math.sqrt(matrix[pivot, pivot].real)
        for i in range(n):
            rows[step, i] = scale * (matrix[i, pivot] if i >= pivot else matrix[pivot, i].conjugate())
        for i in range(n):
            for j in range(i + 1):
                rest = matrix[i, j] - rows[step, i] * rows[step, j].conjugate()
                matrix[i, j] = 0.0 if i == pivot or j == pivot else rest
    return True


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
