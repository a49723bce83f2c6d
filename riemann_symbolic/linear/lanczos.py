"""The lowest eigenpairs of a Hermitian operator, by Lanczos's method with thick restarts.

Without a preconditioner no method needs fewer products. But one vector's Krylov space holds each eigenvalue
only once, so further copies must be searched for.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..native.blas import limited_blas
from .basis import Breakdown
from .operators import Operator
from .panels import Panel
from .ritz import spectrum
from .vectors import Vector, Workspace

Array = np.ndarray
# The basis has this many vectors beyond twice the wanted ones. A restart keeps this share of the spare ones.
_SPARE, _KEPT = 24, 0.35
# A vector that orthogonalising shrinks to this share is orthogonalised again, so many times.
_CANCELLED, _ATTEMPTS = 0.5, 3
# Overlaps with the basis below this share are left, which saves a pass over it in most iterations.
_ORTHOGONAL = 1e-14
# The chance, roughly, that the search overlooks a lower eigenvalue.
_RISK = 1e-3


class Lanczos:
    """With V the basis and q the next vector, sign·A·V = V·T + q·bᵀ. `solve` finds T's eigenpairs."""

    def __init__(
        self, sign: float, operator: Operator, start: Array, wanted: int, rng: np.random.Generator
    ) -> None:
        self._sign, self._operator, self.wanted, self._rng = sign, operator, wanted, rng
        self._capacity = 2 * wanted + _SPARE
        self._kept = wanted + round(_KEPT * (self._capacity - wanted))
        # Vectors are real, with two places for a complex entry. The threads are left to the operator.
        self._dtype, self._space = start.dtype, Workspace(start.nbytes // 8, threaded=False)
        # V and then q, as rows. The row of the projection that follows T is b.
        self._rows = self._space.basis(self._capacity + 1)
        self._projection = np.zeros((self._capacity + 1,) * 2)
        self.size = self.products = 0
        self.values = self.norms = self._vectors = np.zeros(0)
        self._rows[0].view(start.dtype)[...] = start
        self._normalize_next(self._norm(self._rows[0]))

    @property
    def is_full(self) -> bool:
        return self.size == self._capacity

    def _apply(self, vector: Vector, out: Vector) -> None:
        self._operator.apply(*(v.view(self._dtype)[:, None] for v in (vector, out)))
        self.products += 1
        if self._sign < 0:
            np.negative(out, out=out)

    def _noise(self) -> Vector:
        return self._rng.standard_normal(self._space.size)

    def _norm(self, vector: Vector) -> float:
        return _root(self._space.dot(vector, vector))

    def _project_out(self, vector: Vector, length: float) -> float:
        """From its length, to its new one."""
        basis, own = self._rows[: self.size].view(self._dtype), vector.view(self._dtype)
        with limited_blas(keep_numpy_threads=False):
            overlaps = (basis @ own.conj()).conj()
            if np.linalg.norm(overlaps) > _ORTHOGONAL * length:
                own -= overlaps @ basis
                return self._norm(vector)
        return length

    def _normalize_next(self, length: float) -> float:
        """From the length of q, to that outside the basis. Where that is none, noise takes its place."""
        vector = self._rows[self.size]
        for is_noise in (False, True):
            for _ in range(_ATTEMPTS):
                length, before = self._project_out(vector, length), length
                if length > _CANCELLED * before:
                    self._space.combine(vector, 1 / length, vector)
                    return 0.0 if is_noise else length
            vector[...] = self._noise()
            length = self._norm(vector)
        raise Breakdown

    def expand(self) -> None:
        """By one vector. A full basis must have been solved, and is restarted."""
        if self.is_full:
            self._restart(self._kept)
        j, rows, projection = self.size, self._rows, self._projection
        self._apply(rows[j], image := rows[j + 1])
        projection[j, j] = self._space.dot(rows[j], image)
        first = int(np.argmax(projection[j, : j + 1] != 0))
        square = self._space.add_from_basis(image, -projection[j, first : j + 1], first)
        self.size += 1
        projection[j + 1, j] = projection[j, j + 1] = self._normalize_next(_root(square))

    def solve(self) -> None:
        """Sets the Ritz values and the norms of their residuals."""
        size = self.size
        self.values, self._vectors = spectrum(self._projection[:size, :size])
        self.norms = np.abs(self._projection[size, :size] @ self._vectors)

    def lowest(self) -> Panel:
        return np.ascontiguousarray(self._ritz_rows(self.wanted).view(self._dtype).T)

    def _ritz_rows(self, count: int) -> Array:
        with limited_blas(keep_numpy_threads=False):
            return self._vectors[:, :count].T @ self._rows[: self.size]

    def _restart(self, count: int) -> None:
        size, rows, projection = self.size, self._rows, self._projection
        couplings = projection[size, :size] @ self._vectors[:, :count]
        rows[:count] = self._ritz_rows(count)
        rows[count] = rows[size]
        projection.fill(0.0)
        projection[:count, :count] = np.diag(self.values[:count])
        projection[count, :count] = projection[:count, count] = couplings
        self.size = count
        self.solve()

    def lock(self) -> None:
        """Takes the wanted pairs as exact, and goes on from noise."""
        self._restart(self.wanted)
        self._projection[self.wanted] = self._projection[:, self.wanted] = 0.0
        self._rows[self.size] = self._noise()
        self._normalize_next(self._norm(self._rows[self.size]))

    def has_lower(self, bound: float, watch: Callable[[], None]) -> bool:
        """Whether, beside the wanted pairs, there is an eigenvalue below a bound that is under the others.

        It is so if A − bound is indefinite on their complement. The spare Ritz vectors couple to the rest
        only through q, so eliminating them leaves a term of rank one, and a wider gap. Conjugate gradients
        on noise then meet negative curvature, or reach a residual that leaves no room for any.
        """
        self._restart(min(self.size, self._kept))
        space, q, spare = self._space, self._rows[self.size], slice(self.wanted, None)
        weight = float(self.norms[spare] @ (self.norms[spare] / (self.values[spare] - bound)))
        # With that term goes the part of each image that lies in the basis.
        leak = weight * q
        space.add_from_basis(leak, self._projection[self.size, : self.size])
        leaks = [(q, leak)]
        if self._dtype.kind == "c":
            leaks.append((_times_i(q), _times_i(leak)))
        square = self._project_out(residual := self._noise(), self._norm(residual)) ** 2
        direction, image = residual.copy(), np.empty_like(residual)
        for _ in range(2 * self.products + self._capacity):
            if square < _RISK**2:
                return False
            watch()
            self._apply(direction, image)
            space.combine(image, 1.0, image, -bound, direction)
            for test, along in leaks:
                space.combine(image, 1.0, image, -space.dot(test, direction), along)
            if (curvature := space.dot(direction, image)) <= 0:
                return True
            length = _root(space.combine(residual, 1.0, residual, -square / curvature, image))
            square, previous = self._project_out(residual, length) ** 2, square
            space.combine(direction, 1.0, residual, square / previous, direction)
        raise Breakdown


def _times_i(vector: Vector) -> Vector:
    return (1j * vector.view(np.complex128)).view(np.float64)


def _root(square: float) -> float:
    if not math.isfinite(square):
        raise Breakdown
    return math.sqrt(square)
