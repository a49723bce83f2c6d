"""The lowest eigenpairs of a Hermitian operator, by Lanczos's method with thick restarts.

Without a preconditioner no method needs fewer products. But one vector's Krylov space holds each eigenvalue
only once, so further copies must be searched for.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .basis import Breakdown
from .operators import Operator
from .panels import Panel
from .ritz import spectrum

Array = np.ndarray
# The basis has this many vectors beyond twice the wanted ones. A restart keeps this share of the spare ones.
_SPARE, _KEPT = 24, 0.35
# A vector that orthogonalising shrinks to this share is orthogonalised again, so many times.
_CANCELLED, _ATTEMPTS = 0.5, 3
# Overlaps with the basis below this share are left, which saves a pass over it in most iterations.
_ORTHOGONAL = 1e-14
# The chance, roughly, that the search overlooks a lower eigenvalue.
_RISK = 1e-3


def basis_size(wanted: int) -> int:
    return 2 * wanted + _SPARE


class Lanczos:
    """With V the basis and q the next vector, sign·A·V = V·T + q·bᵀ. `solve` finds T's eigenpairs."""

    def __init__(
        self, sign: float, operator: Operator, start: Array, wanted: int, rng: np.random.Generator
    ) -> None:
        self._sign, self._operator, self.wanted, self._rng = sign, operator, wanted, rng
        self._capacity = basis_size(wanted)
        # V and then q, as rows. The row of the projection that follows T is b.
        self._rows = np.empty((self._capacity + 1, len(start)), start.dtype)
        self._projection = np.zeros((self._capacity + 1,) * 2)
        self.size = self.products = 0
        self.values = self.norms = self._vectors = np.zeros(0)
        self._rows[0] = start
        self._normalize_next()

    @property
    def is_full(self) -> bool:
        return self.size == self._capacity

    def _apply(self, vector: Array, out: Array) -> None:
        self._operator.apply(vector[:, None], out[:, None])
        self.products += 1
        if self._sign < 0:
            np.negative(out, out=out)

    def _noise(self) -> Array:
        return self._rng.standard_normal(self._rows[0].view(np.float64).shape).view(self._rows.dtype)

    def _project_out(self, vector: Array, length: float) -> float:
        """From its length, to its new one."""
        basis = self._rows[: self.size]
        overlaps = (basis @ vector.conj()).conj()
        if _norm(overlaps) <= _ORTHOGONAL * length:
            return length
        vector -= overlaps @ basis
        return _norm(vector)

    def _normalize_next(self) -> float:
        """Gives the length of q outside the basis. Where that is none, noise takes its place."""
        vector = self._rows[self.size]
        for is_noise in (False, True):
            length = _norm(vector)
            for _ in range(_ATTEMPTS):
                length, before = self._project_out(vector, length), length
                if length > _CANCELLED * before:
                    vector /= length
                    return 0.0 if is_noise else length
            vector[...] = self._noise()
        raise Breakdown

    def expand(self) -> None:
        """By one vector. A full basis must have been solved, and is restarted."""
        if self.is_full:
            self._restart(self.wanted + round(_KEPT * (self._capacity - self.wanted)))
        j, rows, projection = self.size, self._rows, self._projection
        self._apply(rows[j], image := rows[j + 1])
        projection[j, j] = np.vdot(rows[j], image).real
        first = int(np.argmax(projection[j, : j + 1] != 0))
        image -= projection[j, first : j + 1] @ rows[first : j + 1]
        self.size += 1
        projection[j + 1, j] = projection[j, j + 1] = self._normalize_next()

    def solve(self) -> None:
        """Sets the Ritz values and the norms of their residuals."""
        size = self.size
        self.values, self._vectors = spectrum(self._projection[:size, :size])
        self.norms = np.abs(self._projection[size, :size] @ self._vectors)

    def lowest(self) -> Panel:
        return self._rows[: self.size].T @ self._vectors[:, : self.wanted]

    def _restart(self, count: int) -> None:
        size, rows, projection = self.size, self._rows, self._projection
        couplings = projection[size, :size] @ self._vectors[:, :count]
        rows[:count] = self._vectors[:, :count].T @ rows[:size]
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
        self._normalize_next()

    def has_lower(self, bound: float, watch: Callable[[], None]) -> bool:
        """Whether, beside the wanted pairs, there is an eigenvalue below a bound that is under the others.

        It is so if A − bound is indefinite on their complement. The spare Ritz vectors couple to the rest
        only through q, so eliminating them leaves a term of rank one, and a wider gap. Conjugate gradients
        on noise then meet negative curvature, or reach a residual that leaves no room for any.
        """
        self._restart(min(self.size, self.wanted + round(_KEPT * (self._capacity - self.wanted))))
        q, spare = self._rows[self.size], slice(self.wanted, None)
        weight = float(self.norms[spare] @ (self.norms[spare] / (self.values[spare] - bound)))
        square = self._project_out(residual := self._noise(), 0.0) ** 2
        direction, image = residual.copy(), np.empty_like(residual)
        leak = self._projection[self.size, : self.size] @ self._rows[: self.size] + weight * q
        for _ in range(2 * self.products + self._capacity):
            if square < _RISK**2:
                return False
            watch()
            self._apply(direction, image)
            image -= bound * direction
            image -= np.vdot(q, direction) * leak
            if (curvature := np.vdot(direction, image).real) <= 0:
                return True
            residual -= square / curvature * image
            square, previous = self._project_out(residual, _norm(residual)) ** 2, square
            direction *= square / previous
            direction += residual
        raise Breakdown


def _norm(vector: Array) -> float:
    if not math.isfinite(square := np.vdot(vector, vector).real):
        raise Breakdown
    return math.sqrt(square)
