"""Newton's method on the optimality conditions of a small problem, which ends the run and is its verdict.

It is tried between subproblems, and forgotten unless it converges (Birgin and Martínez, "Improving ultimate
convergence of an augmented Lagrangian method", 2008). It goes on until only rounding is left, so it needs no
scale of the problem, and units, linear maps and offsets do not change what it accepts.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...results.result import Status
from ...runtime.binding import Layout
from ...runtime.constraints import Blocks
from ..monitor import Halt
from ..verdict.judge import allows_modes, prefers_modes
from ..verdict.noise import SIGNIFICANT
from ..verdict.rounding import LIMIT
from .curvature import Curvature, among_faces
from .kkt import Conditions, Correction
from .parameters import MOST_STEPS, NEAR, PATIENCE
from .subproblems import Subproblems

# A correction is in vain unless it is this share of the least before. That admits a ninefold zero.
_CONTRACTION = 0.9
# The most entries of the Hessian and the Jacobian together. A step then takes about a second.
_MOST_ENTRIES = 4e6
_INACCURATE = (
    "Accuracy is lost: rounding leaves the point uncertain by about {:.0e} of itself. The constraints are "
    "nearly dependent, or the cost is nearly flat within them. Change the basis, or give a tol."
)


class Solution(NamedTuple):
    x: Blocks
    multipliers: np.ndarray
    residual_norm: float
    curvature: Curvature
    objection: Halt | None


class Schedule:
    """When it is tried. The dearer it is, the later, and for the largest problems it is the last resort."""

    def __init__(self, subproblems: Subproblems, layout: Layout) -> None:
        entries = layout.size * (layout.size + len(subproblems.constraints.is_inequality))
        # Entries that rest on a manifold's own boundary would be inequalities that it does not know.
        has_boundary = any(manifold.has_positive_entries for manifold in subproblems.variables.factors)
        self._is_possible = subproblems.options.tol is None and entries <= _MOST_ENTRIES and not has_boundary
        self._is_cheap, self._tried = prefers_modes(layout), math.inf
        # Whether no other verdict counts.
        self.is_final = self._is_possible and (
            self._is_cheap or (subproblems.has_offsets and allows_modes(layout))
        )

    def is_due(self, distance: float, idle: int, is_closed: bool) -> bool:
        """After each subproblem. The distance is relative to the point."""
        is_nearer = self.is_final and distance < NEAR * min(self._tried, NEAR)
        # The wait doubles each time.
        is_stalled = idle >= PATIENCE and idle.bit_count() == 1 and distance < LIMIT
        if is_due := self._is_possible and (self._is_cheap or is_closed or is_stalled or is_nearer):
            self._tried = distance
        return is_due


def solve(subproblems: Subproblems, x: Blocks, multipliers: np.ndarray, radius: float) -> Solution | None:
    """None unless the corrections contract, within `radius` of x."""
    least, vain = math.inf, 0
    for _ in range(MOST_STEPS):
        with subproblems.lagrangian(x, multipliers) as state:
            try:
                conditions = Conditions(state, subproblems.constraints, multipliers, is_thorough=vain > 1)
                correction = _on_the_right_face(conditions)
            except np.linalg.LinAlgError:
                return None
            if correction is None:
                return None
            if conditions.hold_to_rounding(correction):
                residual = state.point.residual_norm
                curvature, objection = (
                    among_faces(conditions, correction, partial(subproblems.cost_curvature, x)),
                    _objection(conditions, correction),
                )
                break
            step = conditions.tangent(correction.step)
            length = float(np.linalg.norm(step))
            least, vain = (length, vain) if length < _CONTRACTION * least else (least, vain + 1)
            if vain == PATIENCE or length > radius or not state.try_step(step, 1.0):
                return None
            moved = state.trial.x.copy()
            # Otherwise an entry that belongs at zero would only ever shrink.
            blur = conditions.blur(correction)
            for manifold, part in zip(state.manifolds, state.parts, strict=True):
                moved[part] *= (np.abs(moved[part]) > blur[part]) | (not manifold.is_flat)
            x, multipliers = state.layout.blocks(moved), conditions.unscaled(correction.multipliers)
        if not math.isfinite(subproblems.constraints.cost(x)):
            return None
    else:
        return None
    return Solution(x, multipliers, residual, curvature, objection)


def _on_the_right_face(conditions: Conditions) -> Correction | None:
    """By the primal-dual active-set rule. A row that has come back stays, since rounding decides its sign."""
    is_inequality, values = conditions.is_inequality, conditions.values
    rows = ~is_inequality | (conditions.multipliers > 0) | (values >= -SIGNIFICANT * conditions.value_noise)
    may_leave, start = is_inequality.copy(), conditions.multipliers
    for _ in range(MOST_STEPS):
        conditions.state.check_time()
        correction = conditions.correction(rows, start)
        multipliers, after = correction.multipliers, values + conditions.jacobian @ correction.step
        doubts = SIGNIFICANT * conditions.value_doubts(correction)
        leaves, enters = may_leave & (multipliers < 0), ~rows & (after > doubts)
        if not (leaves.any() or enters.any()):
            multipliers[is_inequality & (multipliers < 0)] = 0
            if not len(slack := np.flatnonzero(may_leave & rows & (after < -doubts))):
                return correction
            # Dependent rows that cannot all hold: force shifts until one is free, as in dual simplex.
            ratios = multipliers[slack] / -after[slack]
            start = multipliers + ratios.min() * after * rows * (np.abs(after) > doubts)
            leaves[slack[ratios.argmin()]] = True
        may_leave &= ~leaves
        rows = rows & ~leaves | enters
    return None


def _objection(conditions: Conditions, correction: Correction) -> Halt | None:
    """If the correction for rounding errors is too long, across the constraints or along a curved mode."""
    face, size = correction.face, conditions.size(correction.face)
    error = float(np.linalg.norm(face.inverse * conditions.value_noise[face.rows]))
    for mode, curvature, doubt in zip(face.modes, np.abs(face.curvatures), correction.doubts, strict=True):
        if doubt > LIMIT * size * curvature > 0 and conditions.outlasts(
            mode, SIGNIFICANT * doubt / curvature
        ):
            error = max(error, doubt / curvature)
    return (
        Halt(Status.STEP_TOO_SMALL, _INACCURATE.format(error / max(size, error)))
        if error > LIMIT * size
        else None
    )
