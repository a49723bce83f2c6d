"""The optimality conditions of a small problem at one point, as dense matrices.

Their Newton correction comes from the null-space method (Nocedal and Wright, "Numerical Optimization", 16.2).
As without constraints, each part of it is compared with what rounding alone would give.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...runtime.constraints import Constraints
from ...runtime.lagrangian import without_penalty
from ..state import State, Vector
from ..verdict import noise as noises
from ..verdict import rounding
from ..verdict.noise import SIGNIFICANT
from ..verdict.rounding import EPSILON, FLOOR, LIMIT, SINGULAR_LIMIT, TIGHT
from .parameters import NEAR
from .scaling import rounding_terms

Array = np.ndarray


class Face(NamedTuple):
    """The problem with some rows held as equalities."""

    rows: Array
    # The pseudoinverse of their Jacobian.
    inverse: Array
    # The eigenvectors of the Hessian within its null space, as rows, and their curvatures.
    modes: Array
    curvatures: Array
    # The condition of their Jacobian.
    condition: float


class Correction(NamedTuple):
    face: Face
    step: Array
    multipliers: Array
    # Of the gradient, for each mode: its share, and by how much rounding may have changed that.
    shares: Array
    doubts: Array


def _column_scales(hessian: Array, jacobian: Array) -> Array:
    """Those that give the Hessian a unit diagonal, as far as that is large.

    A small diagonal may be an accident, so such a column is no larger than the others in the rows they share.
    """
    roots, scales = np.sqrt(np.abs(hessian.diagonal())), np.zeros(len(hessian))
    hessian, jacobian = np.abs(hessian), np.abs(jacobian)
    # So may a small entry in those rows, and no curvature must be scaled out of sight.
    highest = np.where(roots > 0, roots / NEAR**2, np.inf)
    while (is_open := scales == 0).any():
        sizes = (jacobian * scales).max(axis=1, initial=0.0)
        entries = np.vstack([hessian * scales[:, None], jacobian[sizes > 0] / sizes[sizes > 0, None]])
        largest = entries.max(axis=0) * is_open
        if largest.any():
            scales[largest > 0] = 1 / np.clip(largest, roots, highest)[largest > 0]
        elif stiffest := roots[is_open].max():
            is_large = is_open & (roots**2 >= LIMIT * stiffest**2)
            scales[is_large] = 1 / roots[is_large]
        else:
            scales[is_open.argmax()] = 1.0
    return scales


class Conditions:
    """In real, scaled coordinates, with rows of unit length. `state` holds the Lagrangian."""

    def __init__(self, state: State, constraints: Constraints, multipliers: Array, is_thorough: bool) -> None:
        point, size = state.point, state.layout.size
        self.state, self._is_complex = state, constraints.dtype is complex
        basis, places = np.eye(size), np.arange(size)
        if state.dimension < size:
            projector = np.array([point.project(row, np.empty(size)) for row in basis])
            places = np.sort(lapack.dpstrf(projector)[1][: state.dimension] - 1)
            basis = projector[places]
        along, images, columns = constraints.derivative(point.blocks), np.empty_like(basis), []
        for row, image in zip(basis, images, strict=True):
            state.check_time()
            point.product(row, image)
            if state.binding.program.has_coordinates:
                row = point.apply("to_tangent", row, np.empty(size))
            columns.append(self._real(along(state.layout.blocks(row))))
        jacobian, hessian = np.array(columns).T, basis @ images.T
        if not (np.isfinite(jacobian).all() and np.isfinite(hessian).all()):
            raise np.linalg.LinAlgError("the derivatives are not finite")
        hessian, moduli = hessian / 2 + hessian.T / 2, np.abs(jacobian)
        # What is left of the penalty would pass for the scale of a column that has no curvature.
        remnant = moduli.T * self._twice(without_penalty(multipliers)[0]) @ moduli
        hessian[np.abs(hessian) <= SIGNIFICANT * remnant] = 0

        scales = _column_scales(hessian, jacobian)
        lengths = np.linalg.norm(jacobian * scales, axis=1)
        self._lengths = lengths = np.where(lengths > 0, lengths, 1.0)
        self.basis = basis * scales[:, None]
        self.hessian, self.jacobian = hessian * scales * scales[:, None], jacobian * scales / lengths[:, None]
        self.gradient, self.multipliers = self.basis @ point.field, self._real(multipliers) * lengths
        self.values = self._real(constraints.values(point.blocks)) / lengths
        self.is_inequality = self._real(constraints.is_inequality) > 0
        self.least_curvature = FLOOR * (np.linalg.norm(self.hessian, 1) or 1.0)

        sizes, forces = rounding.scales(state), np.zeros(size)
        for k, (manifold, part) in enumerate(zip(state.manifolds, state.parts, strict=True)):
            if not rounding.has_unit(state, k):
                sizes[part] = rounding.in_coordinates(state, k)
            if not manifold.is_flat:
                forces[part] = point.ambient_norm
        self.sizes = sizes[places] / scales
        terms = self._twice(rounding_terms(constraints, point.blocks)) / lengths
        self.value_noise = EPSILON * np.maximum(terms, np.abs(self.jacobian) @ self.sizes)
        # The terms that cancel in the gradient, and samples of its other rounding errors.
        self._forces = np.abs(self.multipliers) @ np.abs(self.jacobian) + np.abs(self.basis) @ forces
        self._samples = np.array(noises.measure(state, is_thorough).fields) @ self.basis.T

    def _real(self, flat: Array) -> Array:
        return np.concatenate([flat.real, flat.imag]) if self._is_complex else flat

    def _twice(self, flat: Array) -> Array:
        return np.tile(flat, 1 + self._is_complex)

    def unscaled(self, multipliers: Array) -> Array:
        plain = multipliers / self._lengths
        return np.array([1, 1j]) @ plain.reshape(2, -1) if self._is_complex else plain

    def tangent(self, step: Array) -> Vector:
        return np.asarray(step @ self.basis)

    def face(self, rows: Array) -> Face:
        jacobian = self.jacobian[rows]
        left, singular, right = np.linalg.svd(jacobian, full_matrices=len(jacobian) < len(self.gradient))
        rank = int(np.sum(singular > FLOOR * singular.max(initial=0.0)))
        curvatures, turn = np.linalg.eigh(right[rank:] @ self.hessian @ right[rank:].T)
        curvatures[np.abs(curvatures) <= self.least_curvature] = 0
        inverse = right[:rank].T / singular[:rank] @ left[:, :rank].T
        condition = float(singular[0] / singular[rank - 1]) if rank else 1.0
        return Face(rows, inverse, turn.T @ right[rank:], curvatures, condition)

    def doubts(self, directions: Array) -> Array:
        """The rounding error of the gradient along each."""
        bounds = np.abs(directions) @ self._forces + np.abs(directions @ self.hessian) @ self.sizes
        return np.asarray(np.abs(self._samples @ directions.T).max(axis=0) + EPSILON * bounds)

    def correction(self, rows: Array, start: Array) -> Correction:
        """From these multipliers. Negative curvature counts as positive, so no step leads to a saddle."""
        face = self.face(rows)
        gradient = self.gradient + (start * rows - self.multipliers) @ self.jacobian
        step = -face.inverse @ self.values[rows]
        pull = gradient + self.hessian @ step
        shares = face.modes @ pull
        doubts = self.doubts(face.modes) + EPSILON * face.condition * np.linalg.norm(pull)
        is_used = (face.curvatures != 0) & (np.abs(shares) > doubts)
        step -= shares[is_used] / np.abs(face.curvatures[is_used]) @ face.modes[is_used]
        multipliers = start * rows
        change = (gradient + self.hessian @ step) @ face.inverse
        multipliers[rows] -= change
        multipliers[np.abs(multipliers) <= TIGHT * np.linalg.norm(change)] = 0
        return Correction(face, step, multipliers, shares, doubts)

    def value_doubts(self, correction: Correction) -> Array:
        """Each row's own rounding error, and what it inherits from the held rows that it depends on."""
        face = correction.face
        inherited = np.abs(self.jacobian @ face.inverse) @ self.value_noise[face.rows]
        return np.asarray(np.maximum(self.value_noise, inherited) + EPSILON * np.linalg.norm(correction.step))

    def multiplier_doubts(self, face: Face) -> Array:
        doubts = np.zeros(len(self.values))
        doubts[face.rows] = self.doubts(face.inverse.T)
        return doubts

    def hold_to_rounding(self, correction: Correction) -> bool:
        """Each mode's share of the gradient, each row, and each entry of the gradient."""
        face, is_flat = correction.face, correction.face.curvatures == 0
        # A flat mode may have the least curvature that would show, as at a singular solution.
        singular = is_flat * self.least_curvature * LIMIT * np.linalg.norm(self.sizes)
        if not np.all(np.abs(correction.shares) <= SIGNIFICANT * correction.doubts + singular):
            return False
        is_held = ~self.is_inequality | (self.multipliers > 0)
        residuals = np.where(is_held, np.abs(self.values), self.values)
        if not np.all(residuals <= SIGNIFICANT * self.value_doubts(correction)):
            return False
        entries = self.doubts(np.eye(len(self.gradient))) + TIGHT * np.linalg.norm(self.gradient)
        entries += (self.multiplier_doubts(face) * ~is_held) @ np.abs(self.jacobian)
        entries += (correction.doubts * is_flat) @ np.abs(face.modes)
        entries += np.minimum(
            singular @ np.abs(face.modes), SINGULAR_LIMIT * np.abs(self.hessian) @ self.sizes
        )
        return bool(np.all(np.abs(self.gradient) <= SIGNIFICANT * entries))

    def blur(self, correction: Correction) -> Vector:
        """For each entry of the corrected point, a size below which it cannot be told from zero."""
        return np.asarray(TIGHT * np.linalg.norm(correction.step) * np.abs(self.basis).max(axis=0))

    def size(self, face: Face) -> float:
        """Of the point. Near the origin it is that of the terms which settle it."""
        by_forces = self.doubts(np.eye(len(self.sizes))) * FLOOR / self.least_curvature
        by_rows = self.value_noise[face.rows].max(initial=0.0)
        return float(np.linalg.norm(self.sizes) + (np.linalg.norm(by_forces) + by_rows) / EPSILON)

    def outlasts(self, mode: Array, distance: float) -> bool:
        """Whether its curvature is much the same so far along it. Not so for a symmetry or a singularity."""
        state, tangent = self.state, self.tangent(mode)
        if not state.try_step(tangent, distance):
            return True
        with state.space.borrow(2) as (moved, image):
            there = state.trial.product(state.trial.project(tangent, moved), image)
            here = state.point.product(tangent, image)
        return abs(there - here) <= abs(here) / 4
