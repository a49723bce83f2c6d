"""Whether the present point is a solution. The judge sees the point and the model, and not the path.

Newton's correction −∇X⁻¹·X estimates the error of x, whatever the units or the linear coordinates (Deuflhard,
"Newton Methods for Nonlinear Problems", 2004). A point is settled once that is negligible, or no larger than
the correction for rounding errors alone. It is a solution if the error is then below `LIMIT` in every
direction that has curvature. Along the others, as along a symmetry, the field need only vanish to rounding.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...results.result import MESSAGES, Status
from ...runtime.binding import Layout
from ..monitor import Halt
from ..state import State, Vector
from . import noise as noises
from . import rounding
from .correction import SHALLOW, NewtonEquation, is_damped, is_flat, relative_size
from .entries import Entries, Unresolved
from .modes import Modes
from .noise import SIGNIFICANT, Noise
from .rounding import EPSILON, FLOOR, LIMIT
from .tolerance import Tolerance

# The derivative is decomposed up to the first number of coordinates, and in case of doubt up to the second.
_SMALL, _DENSE = 64, 600
# An iterative solve approaches the correction from below, so that must be this far under the limit.
_MARGIN = 10
# The field at a solution is at least this many times smaller than at the origin.
_CONTRAST = 100


class Verdict(NamedTuple):
    # Whether no step could improve the point. It is then a solution, unless there is an objection.
    is_settled: bool
    # Estimated, relative to the point.
    error: float = math.nan
    objection: Halt | None = None
    # What is left to do: a step, with the rounding error of the cost; or the entries that are not yet small.
    correction: Vector | None = None
    cost_noise: float = 0.0
    entries: Unresolved | None = None
    # Whether a direction without curvature was seen.
    is_degenerate: bool = False
    # If the derivative was decomposed.
    modes: Modes | None = None

    @property
    def message(self) -> str:
        if math.isnan(self.error):
            return MESSAGES[Status.CONVERGED]
        return f"Newton's correction puts the relative error at about {max(self.error, EPSILON):.0e}."


NOT_JUDGED, SOLVED = Verdict(False), Verdict(True)


def prefers_modes(layout: Layout) -> bool:
    return not layout.span.is_split and layout.size <= _SMALL


def allows_modes(layout: Layout) -> bool:
    return not layout.span.is_split and layout.size <= _DENSE


class Judge:
    """It may move the trial point."""

    def __init__(self, state: State, tolerance: Tolerance, equation: NewtonEquation, minimizes: bool) -> None:
        self.state, self._tolerance, self._equation, self._minimizes = state, tolerance, equation, minimizes
        self._noise: Noise | None = None

    def verdict(self, is_thorough: bool) -> Verdict:
        """A thorough one also looks for cancellation inside the expression, which is dearer."""
        state, layout = self.state, self.state.layout
        if state.dimension == 0:
            return SOLVED
        if is_thorough:
            self._noise = noises.measure(state, is_thorough=True)
            is_far = state.point.residual_norm > SIGNIFICANT * self._tolerance.target(fresh=True)
            if is_far and not noises.explains_residual(state, self._noise):
                # Only a cost can tell whether a long correction leads anywhere.
                return (
                    self._checked(self._by_modes())
                    if self._minimizes and allows_modes(layout)
                    else NOT_JUDGED
                )
        if any(m.is_flat and self._drowns_the_data(k) for k, m in enumerate(state.manifolds)):
            return Verdict(True, objection=Halt(Status.UNBOUNDED))
        if prefers_modes(layout):
            return self._checked(self._by_modes())
        verdict = self._iteratively()
        is_clear = verdict.is_settled and verdict.objection is None and verdict.entries is None
        return self._checked(self._by_modes() if not is_clear and allows_modes(layout) else verdict)

    def _measured_noise(self) -> Noise:
        if self._noise is None:
            self._noise = noises.measure(self.state, is_thorough=False)
        return self._noise

    def _by_modes(self) -> Verdict:
        modes = Modes(self.state)
        if modes.needless_to_doubt():
            return Verdict(True, float(modes.errors(modes.scales(None)).max()), modes=modes)
        noise = self._measured_noise()
        step, scales = modes.significant_step(noise, self._minimizes), modes.scales(noise)
        if step is not None:
            return Verdict(False, relative_size(self.state, step, scales), None, step, noise.cost)
        errors, is_flat = modes.errors(scales), modes.is_null
        error, is_inexact = float(errors.max()), modes.errors(modes.sizes()) > FLOOR
        has_offset = is_inexact.any() and any(manifold.is_flat for manifold in self.state.manifolds)
        if error > LIMIT or (has_offset and modes.distortion(is_inexact) > LIMIT):
            is_flat = modes.are_flat(is_inexact, errors)
            error = float((errors * ~is_flat).max())
            if has_offset and (is_inexact & ~is_flat).any():
                error = max(error, modes.distortion(is_inexact & ~is_flat))
        return self._settled(error)._replace(
            modes=modes, cost_noise=noise.cost, is_degenerate=bool(is_flat.any())
        )

    def _iteratively(self) -> Verdict:
        state, tolerance, field = self.state, self._tolerance, self.state.point.field
        if state.point.residual_norm == 0:
            return Verdict(True, 0.0)
        sensitivity = tolerance.sensitivity(fresh=True)
        share = max(tolerance.floor(), tolerance.target()) / sensitivity if sensitivity else FLOOR
        entries = Entries(state, share if tolerance.tol is None else FLOOR, self._noise)
        if (unresolved := entries.unresolved()) is not None and not unresolved.are_excused:
            return Verdict(False, entries=unresolved)
        if all(manifold.has_one_unit for manifold in state.manifolds):
            unresolved = None
        is_above = entries.above_rounding()
        del entries

        if (bound := self._equation.error_bound()) <= LIMIT:
            return Verdict(True, bound, entries=unresolved)
        verdict = self._by_solving(True)
        if not verdict.is_settled or verdict.objection is not None:
            return verdict
        if 0 < state.layout.span.masked_norm(field, is_above) < SHALLOW**2 * state.point.residual_norm:
            # The rounding errors of stiff rows hide these from that solve.
            soft = self._by_solving(is_above)
            verdict = (
                verdict if soft.is_settled and not soft.error > verdict.error and not soft.objection else soft
            )
        return verdict._replace(entries=unresolved) if verdict.is_settled else verdict

    def _by_solving(self, mask: Vector | bool) -> Verdict:
        """For these entries of the field."""
        state = self.state
        if (step := self._correction(state.point.field, mask)) is None:
            return self._undecided()
        error = relative_size(state, step, rounding.scales(state, of_spread=True))
        if error * _MARGIN <= LIMIT and not is_damped(state, step):
            # A flat variable's entries may have offsets of their own, so it gets all the digits at hand.
            is_wanted = error > SIGNIFICANT * FLOOR and any(manifold.is_flat for manifold in state.manifolds)
            return Verdict(True, error, correction=step if is_wanted else None)

        noise = self._measured_noise()
        sample = sum(noise.fields[1:], noise.fields[0])
        if (doubt := self._correction(sample, mask)) is None:
            return self._undecided()
        scales = rounding.scales(state)
        for k, (manifold, part) in enumerate(zip(state.manifolds, state.parts, strict=True)):
            norm = manifold.span.norm
            if manifold.is_flat and norm(state.point.x[part]) <= SIGNIFICANT**2 * norm(doubt[part]):
                # A variable that is zero to rounding has no digits to lose.
                terms = rounding.typical(sample[part], manifold.span) / EPSILON
                scales[part] = np.maximum(scales[part], terms / np.float64(rounding.stiffness(state, k)))
        error, blur = (relative_size(state, vector, scales) for vector in (step, doubt))
        if error > SIGNIFICANT * blur + FLOOR or not (
            mask is not True or noises.explains_residual(state, noise)
        ):
            return Verdict(False, error, None, step, noise.cost)
        errors = [
            size for size, v in ((error, step), (blur, doubt)) if size <= LIMIT or not is_flat(state, v, size)
        ]
        return self._settled(max(errors, default=math.nan))._replace(is_degenerate=len(errors) < 2)

    def _correction(self, field: Vector, mask: Vector | bool) -> Vector | None:
        with self.state.space.borrow(1) as (tangent,):
            step = field * mask
            return step if self._equation.correct(self.state.point.project(step, tangent), step) else None

    def _undecided(self) -> Verdict:
        return Verdict(
            True,
            objection=Halt(
                Status.STEP_TOO_SMALL,
                "The residual is down to rounding, but Newton's equation could not be solved here, so the "
                "error of the point is unknown. Use a stronger preconditioner, or give a tol.",
            ),
        )

    def _settled(self, error: float) -> Verdict:
        if not error > LIMIT:
            return Verdict(True, error)
        message = (
            f"Accuracy is lost: rounding leaves the point uncertain by about {min(error, 1):.0e} of itself. "
            "The problem is nearly singular in a way that no choice of units removes, or its terms cancel. "
            "Change the basis, centre the data, or regularise. A tol accepts the point as it is."
        )
        return Verdict(True, error, Halt(Status.STEP_TOO_SMALL, message))

    def _checked(self, verdict: Verdict) -> Verdict:
        """What no correction shows: a point that floating point cannot hold."""
        state = self.state
        if not verdict.is_settled:
            return verdict
        for k, manifold in enumerate(state.manifolds):
            if not (manifold.has_ambient_metric or manifold.has_positive_entries or verdict.objection):
                # Near the boundary of a cone, or far out in hyperbolic space, neighbours are far apart.
                coarseness = EPSILON * float(rounding.in_coordinates(state, k).max(initial=0))
                verdict = self._settled(coarseness) if coarseness > LIMIT else verdict
        return self.on_manifold(verdict)

    def _drowns_the_data(self, k: int) -> bool:
        """Far enough along a flat direction, any residual is within rounding."""
        state, part, span = self.state, self.state.parts[k], self.state.manifolds[k].span
        bar = _CONTRAST * float(span.norm(state.point.field[part]))
        state.trial.x[:] = state.point.x
        state.trial.x[part] = 0
        if not (bar and state.try_point() and 0 < span.norm(state.trial.field[part]) <= bar):
            return False
        with state.space.borrow(1) as (image,):
            state.point.product(state.point.x - state.trial.x, image)
            is_along_flat_direction = span.norm(image[part]) <= bar
        return is_along_flat_direction and bar < _CONTRAST * LIMIT * rounding.sensitivity(state, only=k)

    def on_manifold(self, verdict: Verdict) -> Verdict:
        state = self.state
        for name, manifold, x in zip(state.variables.names, state.manifolds, state.point.blocks, strict=True):
            if manifold.is_constrained and (reason := manifold.violation(x)) is not None:
                message = f"Accuracy is lost: {name!r} has left its manifold, since {reason}."
                return verdict._replace(objection=Halt(Status.STEP_TOO_SMALL, message))
        return verdict
