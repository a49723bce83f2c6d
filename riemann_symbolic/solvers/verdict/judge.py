"""Whether the present point is a solution. The judge sees the point and the model, and not the path.

Newton's correction −∇X⁻¹·X estimates the error of x, whatever the units or the linear coordinates (Deuflhard,
"Newton Methods for Nonlinear Problems", 2004). A point is settled once that is negligible, or no larger than
the correction for rounding errors alone. It is a solution if the error is then below `LIMIT` in every
direction that has curvature. Along the others, as along a symmetry, the field need only vanish to rounding.
"""

from __future__ import annotations

import math

import numpy as np

from ...results.result import Status
from ...runtime.binding import Layout
from ..monitor import Halt
from ..state import State, Vector
from . import noise as noises
from . import rounding
from .correction import NewtonEquation, relative_size
from .iterative import NEGLIGIBLE, Iteratively
from .modes import Modes
from .noise import SIGNIFICANT, Noise
from .rounding import EPSILON, FLOOR, LIMIT
from .tolerance import Tolerance
from .verdict import NOT_JUDGED, SOLVED, Verdict, settled

# The derivative is decomposed up to the first number of coordinates, and in case of doubt up to the second.
_SMALL, _DENSE = 64, 600
# The field at a solution is at least this many times smaller than at the origin.
_CONTRAST = 100


def prefers_modes(layout: Layout) -> bool:
    return not layout.span.is_split and layout.size <= _SMALL


def allows_modes(layout: Layout) -> bool:
    return not layout.span.is_split and layout.size <= _DENSE


class Judge:
    """It may move the trial point."""

    def __init__(self, state: State, tolerance: Tolerance, equation: NewtonEquation, minimizes: bool) -> None:
        self.state, self._tolerance, self._equation, self._minimizes = state, tolerance, equation, minimizes

    def verdict(
        self, is_thorough: bool, known_error: float = math.inf, excuses_tails: bool = True
    ) -> Verdict:
        """A thorough one also looks for cancellation inside the expression, which is dearer.

        `known_error` is the size of a correction that has led straight to this point.
        """
        state, layout, noise = self.state, self.state.layout, None
        if state.dimension == 0:
            return SOLVED
        if is_thorough:
            noise = noises.measure(state, is_thorough=True)
            is_far = state.point.residual_norm > SIGNIFICANT * self._tolerance.target(fresh=True)
            if is_far and not noises.explains_residual(state, noise):
                # Only a cost can tell whether a long correction leads anywhere.
                is_worth_trying = self._minimizes and allows_modes(layout)
                return self._checked(self._by_modes(noise)) if is_worth_trying else NOT_JUDGED
        if any(m.is_flat and self._drowns_the_data(k) for k, m in enumerate(state.manifolds)):
            has_grown = LIMIT * state.length > state.start_size
            return Verdict(True, objection=Halt(Status.UNBOUNDED)) if has_grown else settled(1.0)
        if prefers_modes(layout):
            return self._checked(self._by_modes(noise))
        verdict = Iteratively(state, self._tolerance, self._equation, noise).verdict(
            known_error, excuses_tails
        )
        is_clear = verdict.is_settled and verdict.objection is None
        return self._checked(self._by_modes(noise) if not is_clear and allows_modes(layout) else verdict)

    def correction(self) -> tuple[Vector, Vector] | None:
        """At any point: as much of it as rounding does not explain, and the point's scales.

        None if Newton's equation has no solution.
        """
        state = self.state
        if not allows_modes(state.layout):
            return Iteratively(state, self._tolerance, self._equation).correction()
        modes, noise = Modes(state), noises.measure(state, is_thorough=True)
        is_settled, scales = modes.significant_step(noise, descends=False) is None, modes.scales(noise)
        step = np.zeros_like(scales) if is_settled else modes.lasting_step(scales)
        return step, np.where(scales < np.inf, scales, modes.sizes())

    def _by_modes(self, noise: Noise | None) -> Verdict:
        modes = Modes(self.state)
        if modes.needless_to_doubt():
            return Verdict(True, float(modes.errors(modes.scales(None)).max()), modes=modes)
        noise = noise or noises.measure(self.state, is_thorough=False)
        step, scales = modes.significant_step(noise, self._minimizes), modes.scales(noise)
        if step is not None:
            return Verdict(False, relative_size(self.state, step, scales), None, step, noise.cost)
        errors, is_flat = modes.errors(scales), modes.is_null
        error, is_inexact = float(errors.max()), modes.errors(modes.sizes()) > FLOOR
        has_offset = is_inexact.any() and any(manifold.is_flat for manifold in self.state.manifolds)
        if error > LIMIT or (has_offset and modes.distortion(is_inexact) > NEGLIGIBLE):
            is_flat = modes.are_flat(is_inexact, errors)
            error = float((errors * ~is_flat).max())
            if has_offset and (is_inexact & ~is_flat).any():
                # Along a valley the derivative changes less than the point does, hence the margin.
                error = max(error, modes.distortion(is_inexact & ~is_flat) * LIMIT / NEGLIGIBLE)
        return settled(error)._replace(modes=modes, cost_noise=noise.cost, is_degenerate=bool(is_flat.any()))

    def _checked(self, verdict: Verdict) -> Verdict:
        """What no correction shows: a point that floating point cannot hold."""
        state = self.state
        if not verdict.is_settled:
            return verdict
        for k, manifold in enumerate(state.manifolds):
            if not (manifold.has_ambient_metric or manifold.has_positive_entries or verdict.objection):
                # Near the boundary of a cone, or far out in hyperbolic space, neighbours are far apart.
                coarseness = EPSILON * float(rounding.in_coordinates(state, k).max(initial=0))
                verdict = settled(coarseness) if coarseness > LIMIT else verdict
        return self.on_manifold(verdict)

    def _drowns_the_data(self, k: int) -> bool:
        """Far enough along a flat direction, or up an exponential, any residual is within rounding."""
        state, part, span = self.state, self.state.parts[k], self.state.manifolds[k].span
        bar = _CONTRAST * float(span.norm(state.point.field[part]))
        state.trial.x[:] = state.point.x
        state.trial.x[part] = 0
        if not (bar and state.try_point() and 0 < span.norm(state.trial.field[part]) <= bar):
            return False
        if self._minimizes:
            # Rounding x changes the cost by more than all that separates it from the origin's.
            excess = state.point.cost - state.trial.cost
            if 0 < excess <= FLOOR * bar * span.norm(state.point.x[part]):
                return True
        with state.space.borrow(1) as (image,):
            state.point.product(state.point.x - state.trial.x, image)
            is_along_flat_direction = span.norm(image[part]) <= bar
        return is_along_flat_direction and bar < _CONTRAST**2 * FLOOR * rounding.sensitivity(state, only=k)

    def on_manifold(self, verdict: Verdict) -> Verdict:
        state = self.state
        for name, manifold, x in zip(state.variables.names, state.manifolds, state.point.blocks, strict=True):
            if manifold.is_constrained and (reason := manifold.violation(x)) is not None:
                message = f"Accuracy is lost: {name!r} has left its manifold, since {reason}."
                return verdict._replace(objection=Halt(Status.STEP_TOO_SMALL, message))
        return verdict
