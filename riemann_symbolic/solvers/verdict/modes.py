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
from .rounding import EPSILON, FLOOR, SINGULAR_LIMIT, TIGHT

Array = np.ndarray
# Ruiz's iteration halves the logarithm of the imbalance each time.
_SWEEPS = 16


def _equilibrate(moduli: Array) -> tuple[Array, Array]:
    """Multipliers of the rows and the columns that bring the largest entry of each near 1 (Ruiz, 2001)."""
    diagonal = moduli.diagonal()
    rows = diagonal**-0.5 if diagonal.all() else np.ones(len(moduli))
    cols = rows.copy()
    for _ in range(_SWEEPS):
        scaled = moduli * rows[:, None] * cols
        largest = np.array([scaled.max(axis=1), scaled.max(axis=0)])
        largest[largest == 0] = 1.0
        if largest.max() < 2 and largest.min() > 1 / 2:
            break
        rows, cols = (rows, cols) / np.sqrt(largest)
    return rows, cols


def _images(state: State, tangents: Array) -> Array:
    images = np.empty_like(tangents)
    for tangent, image in zip(tangents, images, strict=True):
        state.point.product(tangent, image)
    return images


def _eigenvectors(matrix: Array) -> tuple[Array, Array, Array]:
    values, vectors = np.linalg.eigh(matrix)
    return vectors.T, values, vectors.T


def _singular_vectors(matrix: Array) -> tuple[Array, Array, Array]:
    left, values, right = np.linalg.svd(matrix)
    return left.T, values, right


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
        matrix = basis @ _images(state, basis).T
        if not np.isfinite(matrix).all():
            raise np.linalg.LinAlgError("the derivative is not finite")
        if (is_used := matrix.any(axis=0) | matrix.any(axis=1) | (basis @ point.field != 0)).any():
            # Otherwise rounding would mix unused unknowns into other null modes, and steps would move them.
            basis, self._places, matrix = basis[is_used], self._places[is_used], matrix[is_used][:, is_used]
        is_symmetric = state.binding.program.derivation.is_self_adjoint
        matrix = matrix / 2 + matrix.T / 2 if is_symmetric else matrix
        decompose = _eigenvectors if is_symmetric else _singular_vectors
        # A row whose terms have cancelled is rounding error, and must not be scaled up.
        terms = np.maximum(np.abs(matrix), np.diag(rounding.curvature_terms(state)[self._places]))
        self._rows, self._cols = _equilibrate(terms)
        self._matrix = matrix * self._rows[:, None] * self._cols
        left, self.values, self._turn = decompose(self._matrix)
        self.left, self.right = (left * self._rows) @ basis, (self._turn * self._cols) @ basis
        self._basis, self._least = basis, FLOOR * max(np.abs(self.values).max(), 1.0)
        self.is_null = null = np.abs(self.values) <= self._least
        if null.any():
            # The matrix has lost their curvature to rounding, but a product with one of them may not.
            left, self.values[null], right = decompose(self.left[null] @ _images(state, self.right[null]).T)
            self.left[null], self.right[null] = left @ self.left[null], right @ self.right[null]
        self.shares = self.left @ point.field
        # No step along a null mode is longer than the point.
        least = np.abs(self.shares) * np.linalg.norm(self.right, axis=1) / state.extent
        self._divisors = np.where(null & (np.abs(self.values) <= least), least, self.values)
        self._divisors[self._divisors == 0] = self._least
        # By how much rounding may have changed each share.
        self._doubts = np.zeros_like(self.shares)

    def step(self, chosen: Array, descends: bool = False) -> Vector:
        """Newton's, in these modes. With `descends`, negative curvature counts as positive."""
        step = -(self.shares * chosen / (np.abs(self._divisors) if descends else self._divisors)) @ self.right
        self.state.hold_resting(step)
        return step

    def _tolerances(self) -> Vector:
        """Corrections that need no excuse. In flat space that is the last digit, as x may have an offset."""
        tolerances = self.sizes()
        for manifold, part in zip(self.state.manifolds, self.state.parts, strict=True):
            tolerances[part] *= 2 * EPSILON if manifold.is_flat else TIGHT
        return tolerances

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
        if (np.abs(self.shares) > SIGNIFICANT * self._doubts + allowed * ~self.is_null).any():
            # Noise in stiff modes would outweigh the slope of the soft ones, and move x along a symmetry.
            is_sure = np.abs(self.shares) > SIGNIFICANT * self._doubts
            is_small = np.abs(self.shares) <= SIGNIFICANT * allowed
            return self.step(
                is_sure | (is_small & ~self.is_null & (np.abs(self.shares) > self._doubts)), descends
            )
        # Modes of equal curvature can mix entries whose errors are of quite different sizes.
        step = self.step(~self.is_null, descends)
        doubts = np.abs((samples * ~self.is_null / self._divisors) @ self.right).max(axis=0)
        if not (np.abs(step) > SIGNIFICANT**2 * doubts + tolerances).any():
            return None
        return self.state.point.project(step * (np.abs(step) > doubts), np.empty_like(step))

    def lasting_step(self, scales: Vector) -> Vector:
        """Without the long modes that owe their slope to the short ones' error, as a symmetry's does."""
        state, is_sure = self.state, np.abs(self.shares) > SIGNIFICANT * self._doubts
        is_short = (self.errors(scales) <= SINGULAR_LIMIT) & ~self.is_null
        if state.try_step(self.step(is_sure & is_short), 1.0):
            is_sure &= is_short | (
                np.abs(self.left @ state.trial.field - self.shares) < np.abs(self.shares) / 2
            )
        return self.step(is_sure)

    def sizes(self) -> Vector:
        """Of each entry in its own right."""
        state, sizes = self.state, rounding.scales(self.state)
        for k, part in enumerate(state.parts):
            if not rounding.has_unit(state, k):
                sizes[part] = rounding.in_coordinates(state, k)
        return sizes

    def scales(self, noise: Noise | None) -> Vector:
        """A change as large as the point. An entry near zero has the size of the terms that settle it."""
        state, moduli = self.state, np.abs(self._matrix)
        scales, sizes = rounding.scales(state), self.sizes()
        own = np.zeros(len(sizes), bool)
        for k, (manifold, part) in enumerate(zip(state.manifolds, state.parts, strict=True)):
            own[part] = manifold.has_ambient_metric and not rounding.has_unit(state, k)

        def settled_by(terms: Array) -> Vector:
            return ((moduli * terms[:, None]).max(axis=0) * self._cols) @ np.abs(self._basis)

        coupled = np.maximum(sizes, settled_by((moduli * (sizes[self._places] / self._cols)).max(axis=1)))
        if noise is not None:
            # An entry that is zero to rounding has no digits to lose.
            blur = (self._uncertainties() * ~self.is_null) @ np.abs(self.right)
            terms = settled_by(noise.entries()[self._places] * self._rows) / EPSILON
            coupled = np.maximum(coupled, terms * (sizes <= SIGNIFICANT * blur))
        # Nor has one that the derivative ignores.
        return np.where(own, np.where(settled_by(np.ones(len(moduli))) > 0, coupled, np.inf), scales)

    def _uncertainties(self) -> Array:
        return (np.abs(self.shares) + 2 * self._doubts) / np.abs(self._divisors)

    def errors(self, scales: Vector) -> Array:
        """For each mode, how far the solution may lie along it, relative to the point."""
        reach = np.abs(self.right) * self._uncertainties()[:, None]
        return np.divide(reach, scales, out=reach, where=reach > 0).max(axis=1) * ~self.is_null

    def distortion(self, chosen: Array) -> float:
        """The relative change of the derivative over the uncertainty of these modes.

        It is the error in units of the problem's own length, which no offset of x changes (Kantorovich's h).
        """
        state = self.state
        if not state.try_step((self._uncertainties() * chosen) @ self.right, 1.0):
            return np.inf
        with state.space.borrow(2) as (tangent, image):
            state.trial.product(state.trial.project(self.right.sum(axis=0), tangent), image)
            return float(np.linalg.norm(self.left @ image - self.values) / np.linalg.norm(self.values))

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
