"""Keeps a run from ending at a saddle.

A symmetric start can hold every iterate in a subspace whose best point is one. A random start cannot, nor can
one that has been perturbed. Any other needs a search for negative curvature at the end.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ...compiler.ir.signs import is_nonnegative
from ...linear.cg import Accuracy, Descent
from ...linear.krylov import NotDefinite
from ...results.result import Status
from .. import tuning
from ..directions.steihaug import MOST_ITERATIONS, Quadratic, flat_shift
from ..monitor import Halt
from ..state import Move, State
from ..verdict.correction import FLAT
from ..verdict.dominance import is_dominant
from ..verdict.modes import Modes
from ..verdict.noise import SIGNIFICANT
from ..verdict.rounding import FLOOR, scales
from ..verdict.tolerance import Tolerance
from ..verdict.verdict import Verdict

# A start is as rough as noise if its first step is this share of the point, and its gradient this share of
# what noise would give.
_LONG_STEP, _ROUGH_GRADIENT = 0.1, 0.2
# The share of noise in such a step. A step that is cut to this share leaves too little of it.
NOISE = 0.01
# The chance, roughly, that the random probe has too little of a direction of negative curvature.
_RISK = 0.01
# A step along negative curvature must gain this share of its prediction, and more than the cost's rounding.
_LEAST_GAIN = 0.1
# A cost is zero if the gradient would remove it over this share of the point's spread.
_ZERO = 1e-2
UNFINISHED = (
    "The gradient meets the tolerance, but the search for negative curvature did not finish, so this may be "
    "a saddle. Use a preconditioner, or rs.classify."
)


def is_rough(state: State, tolerance: Tolerance) -> bool:
    # Where every entry has the scale of the diagonal, the sensitivity is to √n times the point's length.
    excess = math.sqrt(max(f.rows if f.is_two_sided else 1 for f in state.manifolds))
    return excess * state.point.residual_norm >= _ROUGH_GRADIENT * tolerance.sensitivity()


class Saddles:
    def __init__(
        self, state: State, tolerance: Tolerance, quadratic: Quadratic, is_random_start: bool
    ) -> None:
        self.state, self.tolerance, self.quadratic = state, tolerance, quadratic
        self._is_generic, self._is_perturbed = is_random_start, False

    def perturb(self, descent: Descent) -> None:
        """For the first step. A start that is as rough as noise loses nothing by a little more."""
        state, step = self.state, self.quadratic.step
        if self._is_generic or descent.length < _LONG_STEP * state.length:
            return
        if tuning.paths.perturbed_start and is_rough(state, self.tolerance):
            with state.space.borrow(1) as (noise,):
                # Uphill noise could outweigh the slope of a step along a nearly flat direction.
                slope = state.space.dot(state.point.field, state.random_tangent(noise))
                state.space.combine(step, 1.0, step, -math.copysign(NOISE * descent.length, slope), noise)
            self._is_perturbed = True

    def update(self, alpha: float) -> None:
        self._is_generic |= self._is_perturbed and alpha > NOISE
        self._is_perturbed = False

    def leave(self, verdict: Verdict, has_moved: bool) -> Move | None:
        """At a critical point: a step along negative curvature, if there is any."""
        state = self.state
        if state.dimension == 0:
            return None
        if verdict.modes is not None:
            return self._leave_by_modes(verdict.modes, verdict.cost_noise)
        is_generic = (self._is_generic and has_moved) or (state.starts_at_minimum and not state.steps)
        if (is_generic and not self.quadratic.is_indefinite) or self._is_lowest():
            return None
        descent = self._negative_curvature()
        return None if descent is None else self._follow(descent, verdict.cost_noise)

    def _leave_by_modes(self, modes: Modes, cost_noise: float) -> Move | None:
        if not (is_negative := (modes.values < 0) & ~modes.is_null).any():
            return None
        is_negative &= ~modes.are_flat(is_negative, modes.errors(scales(self.state)))
        for j in np.flatnonzero(is_negative):
            length = float(np.linalg.norm(modes.right[j]))
            self.quadratic.step[:] = modes.right[j] / -math.copysign(length, modes.shares[j])
            descent = Descent("negative curvature", 0, 1.0, 0.0, modes.values[j] / length / length, 0.0)
            if (move := self._follow(descent, cost_noise)) is not None:
                return move
        return None

    def _is_lowest(self) -> bool:
        """Whether a cost that cannot be negative is already zero, as nearly as the gradient is."""
        state, cost = self.state, self.state.binding.program.derivation.cost
        reach = _ZERO * state.point.residual_norm
        if cost is None or state.point.cost > reach * state.length or not is_nonnegative(cost):
            return False
        return bool(state.point.cost <= reach * state.layout.span.norm(scales(state, of_spread=True)))

    def _negative_curvature(self) -> Descent | None:
        """CG on a random right side cannot shrink its component along negative curvature.

        So it either meets some, or reaches a residual that leaves no room for such a component.
        """
        state, step = self.state, self.quadratic.step
        size = max(self.tolerance.sensitivity(fresh=True), state.point.ambient_norm) / state.length
        with state.space.borrow(1) as (probe,):
            state.random_tangent(probe)
            if size == 0:
                # The point may be the origin, where a relative change is none.
                state.point.product(probe, step)
                size = math.sqrt(state.space.dot(step, step))
            blur = FLAT * size + 2 * state.point.residual_norm / state.length
            with state.clock("saddle search"):
                if tuning.paths.diagonal_dominance and is_dominant(state, blur):
                    return None
            preconditioning, is_sharp = self.quadratic.preconditioning, True
            while True:
                # A shift that outweighs the soft rows would hide them, and spoil a preconditioner.
                is_sharp &= not preconditioning.fixes_gauge
                shift = blur
                if is_sharp and preconditioning.is_nearly_inverse:
                    with contextlib.suppress(NotDefinite):
                        shift = min(blur, flat_shift(state, probe, preconditioning.apply) * FLAT / FLOOR)
                # A flat direction keeps the residual up until CG has resolved the shift itself.
                accuracy = Accuracy(_RISK / math.sqrt(state.dimension), flat=SIGNIFICANT * shift)
                descent = self.quadratic.solve(
                    probe, accuracy, math.inf, MOST_ITERATIONS, shift, "saddle search"
                )
                if (
                    descent.ending == "negative curvature"
                    and shift < blur
                    and shift - descent.curvature < blur
                ):
                    # Off a solution a symmetry has that much.
                    is_sharp = False
                elif descent.ending != "cut short" or descent.iterations == MOST_ITERATIONS:
                    break
        if descent.ending == "cut short":
            raise Halt(Status.MAX_ITERATIONS, UNFINISHED)
        if descent.ending != "negative curvature":
            return None
        slope = state.space.dot(state.point.field, step)
        state.space.combine(step, -math.copysign(1.0, slope), step)
        return descent._replace(slope=-abs(slope), curvature=descent.curvature - shift)

    def _follow(self, descent: Descent, cost_noise: float) -> Move | None:
        """Both ways, since a kink or the edge of the domain may block one."""
        state, step = self.state, self.quadratic.step
        length = min(state.length, state.longest_fraction(step))
        noise = max(cost_noise, FLOOR * abs(state.point.cost))
        # The origin has no length to compare with, and the way out may be as short as the data is small.
        shortest = FLOOR * state.length if state.is_bounded or not noise else 0.0
        while (predicted := -0.5 * length**2 * descent.curvature) > noise and length > shortest:
            wanted = max(_LEAST_GAIN * predicted, noise)
            for alpha in (length, -length):
                if state.try_step(step, alpha) and state.point.cost - state.trial.cost > wanted:
                    return self.quadratic.move("negative curvature", length, descent)
            length /= 2
        return None
