"""The Newton correction of a small problem, from the eigenvectors or singular vectors of its derivative.

The matrix is equilibrated first, so units do not change the modes. Each is then judged alone: its share
of the field beside its share of the rounding error.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ..state import State, Vector
from . import rounding
from .noise import SIGNIFICANT, Noise, try_nearby
from .rounding import EPSILON, FLOOR, TIGHT

Array = np.ndarray
# Ruiz's iteration halves the logarithm of the imbalance each time.
_SWEEPS = 16
# Rounding locates a singular solution to a root of itself. This is that of a zero of multiplicity five.
SINGULAR_LIMIT = 1e-3


def _equilibrate(matrix: Array) -> tuple[Array, Array]:
    """Multipliers of the rows and the columns that bring the largest entry of each near 1 (Ruiz, 2001)."""
    diagonal = np.abs(matrix.diagonal())
    rows = np.where(diagonal > 0, diagonal, 1.0) ** -0.5 if diagonal.all() else np.ones(len(matrix))
    cols, moduli = rows.copy(), np.abs(matrix)
    for _ in range(_SWEEPS):
        scaled = moduli * rows[:, None] * cols
        largest = np.array([scaled.max(axis=1), scaled.max(axis=0)])
        largest[largest == 0] = 1.0
        if largest.max() < 2 and largest.min() > 1 / 2:
            break
        rows, cols = (rows, cols) / np.sqrt(largest)
    return rows, cols


class Modes:
    """∇X·right[j] is values[j] times the dual of left[j]. Raises LinAlgError if ∇X is not finite."""

    def __init__(self, state: State) -> None:
        self.state, point, size = state, state.point, state.layout.size
        basis, self._places = np.eye(size), np.arange(size)
        if state.dimension < size:
            projector = np.array([point.project(row, np.empty(size)) for row in basis])
            # The tangents nearest to the axes: an orthonormal basis would mix entries in different units.
            self._places = np.sort(lapack.dpstrf(projector)[1][: state.dimension] - 1)
            basis = projector[self._places]
        images = np.empty_like(basis)
        for row, image in zip(basis, images, strict=True):
            point.product(row, image)
        matrix = basis @ images.T
        if not np.isfinite(matrix).all():
            raise np.linalg.LinAlgError("the derivative is not finite")
        is_symmetric = state.binding.program.derivation.is_self_adjoint
        matrix = matrix / 2 + matrix.T / 2 if is_symmetric else matrix
        self._rows, self._cols = _equilibrate(matrix)
        self._matrix = matrix * self._rows[:, None] * self._cols
        if is_symmetric:
            self.values, right = np.linalg.eigh(self._matrix)
            left = right = right.T
        else:
            left, self.values, right = np.linalg.svd(self._matrix)
            left = left.T
        self._basis, self._turn = basis, right
        self.left, self.right = (left * self._rows) @ basis, (right * self._cols) @ basis
        # Smaller values are zero to rounding, and this one stands in for them.
        self._least = FLOOR * (np.abs(self.values).max() or 1.0)
        self.is_null = np.abs(self.values) <= self._least
        self._divisors = np.where(self.is_null, self._least, self.values)
        self.shares = self.left @ point.field
        # By how much rounding may have changed each share.
        self._doubts = np.zeros_like(self.shares)

    def step(self, chosen: Array, descends: bool = False) -> Vector:
        """Newton's, in these modes. With `descends`, negative curvature counts as positive."""
        step = -(self.shares * chosen / (np.abs(self._divisors) if descends else self._divisors)) @ self.right
        self.state.hold_resting(step)
        return step

    def _tolerances(self) -> Vector:
        """Corrections that need no excuse. In flat space that is the last digit, as x may have an offset."""
        state, scales = self.state, rounding.scales(self.state)
        for k, (manifold, part) in enumerate(zip(state.manifolds, state.parts, strict=True)):
            if not rounding.has_unit(state, k):
                scales[part] = rounding.in_coordinates(state, k)
            scales[part] *= 2 * EPSILON if manifold.is_flat else TIGHT
        return scales

    def needless_to_doubt(self) -> bool:
        """Whether the correction is negligible, and the condition too good for rounding to hide more."""
        if self._least > SIGNIFICANT * TIGHT * np.abs(self.values).min():
            return False
        return bool((np.abs(self.step(~self.is_null)) <= self._tolerances()).all())

    def significant_step(self, noise: Noise, descends: bool) -> Vector | None:
        """What there is of the correction that is neither negligible nor explained by rounding."""
        tolerances, samples = self._tolerances(), np.array(noise.fields) @ self.left.T
        self._doubts = np.abs(samples).max(axis=0)
        allowed = np.abs(self._divisors) * (np.abs(self._turn) @ (tolerances[self._places] / self._cols))
        if (chosen := np.abs(self.shares) > SIGNIFICANT * self._doubts + allowed * ~self.is_null).any():
            return self.step(chosen, descends)
        # Modes of equal curvature can mix entries whose errors are of quite different sizes.
        step = self.step(~self.is_null, descends)
        doubts = np.abs((samples * ~self.is_null / self._divisors) @ self.right).max(axis=0)
        if not (is_wrong := np.abs(step) > SIGNIFICANT * doubts + tolerances).any():
            return None
        return self.state.point.project(step * is_wrong, np.empty_like(step))

    def scales(self, noise: Noise | None) -> Vector:
        """A change as large as the point. An entry near zero has the size of the terms that settle it."""
        state, moduli = self.state, np.abs(self._matrix)
        scales, sizes = rounding.scales(state), np.zeros(state.layout.size)
        own = np.zeros(len(sizes), bool)
        for k, (manifold, part) in enumerate(zip(state.manifolds, state.parts, strict=True)):
            own[part] = manifold.has_ambient_metric and not rounding.has_unit(state, k)
            sizes[part] = scales[part] if rounding.has_unit(state, k) else rounding.in_coordinates(state, k)

        def settled_by(terms: Array) -> Vector:
            return ((moduli * terms[:, None]).max(axis=0) * self._cols) @ np.abs(self._basis)

        coupled = np.maximum(sizes, settled_by((moduli * (sizes[self._places] / self._cols)).max(axis=1)))
        if noise is not None:
            # An entry that is zero to rounding has no digits to lose.
            blur = settled_by(noise.entries()[self._places] * self._rows)
            coupled = np.where(coupled <= SIGNIFICANT * blur, blur / EPSILON, coupled)
        return np.where(own, coupled, scales)

    def errors(self, scales: Vector) -> Array:
        """For each mode, how far the solution may lie along it, relative to the point."""
        reach = (
            np.abs(self.right) * ((np.abs(self.shares) + 2 * self._doubts) / np.abs(self._divisors))[:, None]
        )
        return np.divide(reach, scales, out=reach, where=reach > 0).max(axis=1) * ~self.is_null

    def are_flat(self, chosen: Array, errors: Array) -> Array:
        """Which of these have a curvature that does not outlast the point's own error.

        That is so along a symmetry, and at a singular solution.
        """
        state, flat = self.state, self.is_null.copy()
        lengths = np.copysign(np.abs(self.shares) + self._doubts, self.shares) / self._divisors
        for is_corrected in (False, True):
            left = np.flatnonzero(chosen & ~flat)
            step = -(lengths * (errors <= SINGULAR_LIMIT) * ~flat) @ self.right
            if not (len(left) and (state.try_step(step, 1.0) if is_corrected else try_nearby(state))):
                break
            with state.space.borrow(2) as (tangent, image):
                for j in left:
                    state.trial.product(state.trial.project(self.right[j], tangent), image)
                    flat[j] = abs(self.left[j] @ image - self.values[j]) > abs(self.values[j]) / 4
        return flat
