"""Small dense Hermitian eigenproblems, by LAPACK directly: SciPy's checks cost more than most of them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

Array = np.ndarray
# Beyond this ratio of the largest entry to the wanted eigenvalues, absolute accuracy is not enough.
_GRADED = 1e3
# A shift that fails is moved this many times as far, so many times.
_FURTHER, _SHIFTS = 16.0, 24
# An eigenvalue beyond this many times the lowest one's distance from the shift counts as infinite.
_INFINITE = 1e15


class Ritz(NamedTuple):
    """Rising eigenvalues of H·y = θ·G·y, with yᴴGy = 1 for the finite ones."""

    values: Array
    vectors: Array


def _routine(matrix: Array, real_name: str, complex_name: str) -> Any:
    return getattr(lapack, "z" + complex_name if matrix.dtype.kind == "c" else "d" + real_name)


def cholesky(matrix: Array) -> Array | None:
    """The lower factor, if there is one."""
    factor, failure = _routine(matrix, "potrf", "potrf")(matrix, lower=True)
    return None if failure or not np.isfinite(factor[-1, -1]) else factor


def lower_solve(factor: Array, b: Array, adjoint: bool = False) -> Array:
    return _routine(factor, "trtrs", "trtrs")(factor, b, lower=True, trans=2 if adjoint else 0)[0]


def spectrum(matrix: Array) -> Ritz:
    return Ritz(*_routine(matrix, "syevd", "heevd")(matrix)[:2])


def definite_pairs(h: Array, g: Array, wanted: int, count: int | None = None) -> Ritz | None:
    """All of them, or at least the lowest `count`. None unless G is positive definite.

    The QR algorithm keeps small eigenvalues accurate beside large ones if the matrix is graded in the
    direction that it is reduced in. Divide and conquer, though three times as fast, does not.
    """
    quotients = h.diagonal().real / g.diagonal().real
    sizes = np.abs(quotients)
    if count is not None:
        driver = _routine(h, "sygvx", "hegvx")
        values, vectors, _, _, failure = driver(h, g, range="I", il=1, iu=count, lwork=32 * len(h))
        values = values[:count]
    elif sizes.max() < _GRADED * sizes[np.argpartition(quotients, wanted - 1)[wanted - 1]]:
        values, vectors, failure = _routine(h, "sygvd", "hegvd")(h, g)
    else:
        order = np.argsort(sizes)
        place = np.ix_(order, order)
        values, turned, failure = _routine(h, "sygv", "hegv")(h[place], g[place], uplo="U")
        vectors = np.empty_like(turned)
        vectors[order] = turned
    return None if failure or not np.isfinite(values).all() else Ritz(values, vectors)


def inverted_pairs(h: Array, g: Array, wanted: int) -> Ritz | None:
    """From G·y = μ·(H − σG)·y, for a G that may be singular. None if no shift σ makes that definite."""
    masses = g.diagonal().real
    if not (has_mass := masses > 0).any():
        return None
    lowest = float((h.diagonal().real[has_mass] / masses[has_mass]).min())
    shift, scale = min(2 * lowest, 0.0), np.abs(h).max() / masses.max() or 1.0
    for attempt in range(_SHIFTS):
        if (pairs := _shifted_pairs(h, g, shift)) is not None:
            break
        shift = _FURTHER * shift if shift else -1e-12 * scale
        if attempt == _SHIFTS // 2:
            # The two may share a null vector.
            h = h + 1e-14 * scale * masses.max() * np.eye(len(h))
    else:
        return None
    # The error grows with the ratio of the wanted eigenvalues' distances from the shift, and with those.
    first, last = pairs.values[[0, min(wanted, len(h) - 1)]]
    spread = min(last - first, abs(first) + pairs.values[wanted - 1] - first)
    if spread > 0 and not 1 / _GRADED < (first - shift) / spread < _GRADED:
        return _shifted_pairs(h, g, first - spread) or pairs
    return pairs


def _shifted_pairs(h: Array, g: Array, shift: float) -> Ritz | None:
    negatives, vectors, failure = _routine(h, "sygvd", "hegvd")(-g, h - shift * g)
    if failure or not negatives[0] < 0:
        return None
    reciprocals = np.maximum(-negatives, -negatives[0] / _INFINITE)
    return Ritz(shift + 1 / reciprocals, vectors / np.sqrt(reciprocals))
