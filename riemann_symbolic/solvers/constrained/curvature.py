"""Negative curvature among the feasible directions at a KKT point.

An inequality that holds with equality and bears no force may be left to one side. The point is shown to be
a minimum if there is no negative curvature even with all such rows free. Otherwise the question is one of
copositivity, which is NP-hard (Murty and Kabadi, 1987), and only a few rows can be decided.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from ...results.result import Status
from ...runtime.constraints import Blocks
from ..directions.steihaug import Quadratic
from ..globalization.saddles import NOISE, Saddles
from ..monitor import Halt
from ..state import Vector
from ..verdict.correction import FLAT
from ..verdict.noise import SIGNIFICANT
from ..verdict.rounding import FLOOR, LIMIT
from ..verdict.tolerance import Tolerance
from .kkt import Conditions, Correction
from .parameters import MOST_STEPS, NEAR, PATIENCE
from .scaling import length_of
from .subproblems import Subproblems

# A direction of negative curvature that may be feasible, or None if there is surely none.
Curvature = Vector | None
_UNDECIDED = (
    "The KKT conditions hold, but this is not shown to be a minimum. There is negative curvature across "
    "inequalities that hold with equality and have no multiplier, though no feasible way down was found."
)


def among_faces(
    conditions: Conditions, correction: Correction, of_cost: Callable[[Vector], float]
) -> Curvature:
    """The least curvature in a cone is along the lowest eigenvector of one of its faces."""
    face, is_inequality = correction.face, conditions.is_inequality
    is_strong = ~is_inequality | (conditions.multipliers > SIGNIFICANT * conditions.multiplier_doubts(face))
    is_weak = ~is_strong & (
        face.rows | (conditions.values >= -SIGNIFICANT * conditions.value_doubts(correction))
    )
    if not np.array_equal(is_strong, face.rows):
        face = conditions.face(is_strong)
    curvatures, errors = face.curvatures.copy(), SIGNIFICANT * conditions.doubts(face.modes)
    for j in np.flatnonzero(curvatures < 0):
        # The curvatures of the cost and of the constraints may cancel.
        is_real = -curvatures[j] > FLAT * abs(of_cost(conditions.tangent(face.modes[j])))
        curvatures[j] *= is_real and conditions.outlasts(face.modes[j], errors[j] / -curvatures[j])
    if not (curvatures < 0).any():
        return None

    normals = conditions.jacobian[is_weak] @ face.modes.T
    normals = normals[np.linalg.norm(normals, axis=1) > LIMIT]
    pending: list[frozenset[int]] = [frozenset()]
    seen = set(pending)
    for _ in range(MOST_STEPS):
        conditions.state.check_time()
        held = pending.pop()
        basis = null_space(normals[sorted(held)]) if held else np.eye(len(curvatures))
        values, vectors = np.linalg.eigh(basis.T * curvatures @ basis)
        if len(values) and values[0] < -conditions.least_curvature:
            lowest = basis @ vectors[:, 0]
            lowest *= -1 if (normals @ lowest).sum() > 0 else 1
            if not len(crossed := np.flatnonzero(normals @ lowest > LIMIT)):
                return conditions.tangent(lowest @ face.modes)
            # The last is tried first, and most often finds a direction.
            for more in [*([k] for k in range(len(normals))), crossed.tolist()]:
                if (smaller := held.union(more)) not in seen:
                    seen.add(smaller)
                    pending.append(smaller)
        if not pending:
            return None
    return conditions.tangent(
        conditions.state.rng.standard_normal(len(curvatures)) * (curvatures < 0) @ face.modes
    )


class _Search(Saddles):
    def direction(self) -> Curvature:
        return None if self._negative_curvature() is None else self.quadratic.step.copy()


def by_products(subproblems: Subproblems, x: Blocks, weights: np.ndarray, shifts: np.ndarray) -> Curvature:
    """For a large problem. The rows that are to be free have no weight."""
    with subproblems.at(x, subproblems.sense, weights, shifts) as state:
        state.begin()
        quadratic = Quadratic(state, subproblems.options)
        direction = _Search(state, Tolerance(state, None), quadratic, is_random_start=False).direction()
        state.preconditioning = None
    return direction


class Perturbations:
    """Moves off a KKT point, so that the next subproblem follows the way down if there is one."""

    def __init__(self, subproblems: Subproblems) -> None:
        self._subproblems, self._lowest, self._vain = subproblems, math.inf, 0

    def leave(self, x: Blocks, multipliers: np.ndarray, direction: Vector, first_length: float) -> Blocks:
        """Halts once the run has come back too often."""
        subproblems, length = self._subproblems, length_of(x)
        cost = subproblems.sense * subproblems.constraints.cost(x)
        # On the way to the origin the cost falls without end.
        is_origin = length <= FLOOR * first_length
        if self._lowest == math.inf or (cost + LIMIT * abs(cost) < self._lowest and not is_origin):
            self._lowest, self._vain = cost, 0
        if self._vain == PATIENCE:
            raise Halt(Status.STEP_TOO_SMALL, _UNDECIDED)
        self._vain += 1
        with subproblems.lagrangian(x, multipliers) as state:
            step = direction / np.linalg.norm(direction) + NOISE * state.random_tangent(
                np.empty_like(direction)
            )
            alpha = NEAR**2 * (first_length if is_origin else length) * (1 if self._vain % 2 else -1)
            return state.layout.blocks(state.trial.x.copy()) if state.try_step(step, alpha) else x
