"""Whether a residual that is down to its rounding error says anything about the point.

It does not if the rounding error has risen to meet it.
"""

from __future__ import annotations

import math

import numpy as np

from ...compiler.evaluation.evaluate import dense
from ...compiler.evaluation.factorization import adjoint
from ...manifolds import SPD, Grassmann, Hyperbolic
from ...manifolds.frames import Frames
from ...results.result import Status
from ..state import Halt, State
from . import rounding
from .rounding import EPSILON

# A metric without units gives errors a meaning. A solution must be right to this.
_LEAST_ACCURACY = 1e-6
# A solution's residual is at least this many times smaller than that of points that are plainly none.
_CONTRAST = 100
# A variable's own size explains its residual if that is below this share of the response to it.
_EXPLAINED = 1e-7
# Growth by this factor, with nothing gained, is divergence.
_GROWN = 1e6
# Below this x₀, even errors of ε·x₀³ leave a hyperbolic point accurate.
_FAR_OUT = 1e3


def lost_digits(state: State) -> Halt | None:
    """For variables whose geometry may be too ill-conditioned for floating point."""
    for k, (name, factor) in enumerate(zip(state.variables.names, state.manifolds, strict=True)):
        if isinstance(factor.item, SPD) and (error := _error_in_metric(state, k)) > _LEAST_ACCURACY:
            return Halt(
                Status.STEP_TOO_SMALL,
                f"Accuracy is lost: rounding leaves {name!r} uncertain by about {min(error, 1):.0e}, "
                "relative to its own eigenvalues. The solution lies on the boundary of the cone, or it or "
                "the data is nearly singular in a way that no scaling of rows removes. Change the basis, or "
                "regularise.",
            )
        if (
            isinstance(factor, Frames)
            and not factor.has_one_unit
            and not _is_projected_well(state, k, factor)
        ):
            return Halt(
                Status.STEP_TOO_SMALL,
                f"Accuracy is lost: the rows of the mass matrix of {name!r} are in such different units that "
                "the field cannot be judged. Scale the matrices by diag(B)^−½ on both sides.",
            )
    return too_far_out(state)


def too_far_out(state: State) -> Halt | None:
    """For hyperbolic variables. Far from the origin even a field of exactly zero proves little."""
    for k, (name, factor) in enumerate(zip(state.variables.names, state.manifolds, strict=True)):
        if isinstance(factor.item, Hyperbolic) and (error := _error_far_out(state, k)) > _LEAST_ACCURACY:
            return Halt(
                Status.STEP_TOO_SMALL,
                f"Accuracy is lost: {name!r} is {math.acosh(state.point.blocks[k].max()):.0f} from"
                f" the origin, where rounding leaves it uncertain by about {min(error, 1):.0e}."
                " It may be at infinity. If not, move data towards (1, 0, …), and use "
                "rs.squared_distance, which loses half as many digits as a Minkowski product.",
            )
    return None


def _is_projected_well(state: State, k: int, factor: Frames) -> bool:
    """For a mass matrix in mixed units, when the run could not be moved to better ones."""
    x, derivation = state.point.blocks[k], state.binding.program.derivation
    normals, span = factor.times_b(x), factor.span
    if span.cond(normals / span.norm(normals, axis=0)) ** 2 * EPSILON > _LEAST_ACCURACY:
        return False
    if derivation.is_pullback:
        return True
    # The covariant derivative mixes the rows' units, and then overstates the rounding error.
    field, units = dense(state.point.values([derivation.ambient_field[k]])[0]), factor.row_units()
    multiplier = span.sum(adjoint(x) @ field)
    rest = field - normals @ (
        multiplier if isinstance(factor, Grassmann) else (multiplier + adjoint(multiplier)) / 2
    )
    return bool(span.norm(units * rest) <= _LEAST_ACCURACY * span.norm(units * field))


def _error_in_metric(state: State, k: int) -> float:
    """An estimate of the step to the solution: as a whole, and along each eigenvector of the SPD variable."""
    field, x = state.layout.blocks(state.point.field)[k], state.point.blocks[k]
    if not field.any():
        return 0.0
    errors = [np.linalg.norm(field) / (rounding.stiffness(state, k) * math.sqrt(x.size / x.shape[-1]))]
    values, vectors = state.point.factorization(state.variables.nodes[k]).spectrum
    # Near the boundary the metric shrinks the field along the small eigenvalues, but not the step.
    if (values[..., 0] < _LEAST_ACCURACY * values[..., -1]).any():
        with state.space.borrow(2) as (move, image):
            move.fill(0.0)
            state.layout.blocks(move)[k][...] = (
                vectors * np.random.default_rng(0).uniform(1, 2, x.shape[-1]) @ adjoint(vectors)
            )
            state.point.product(move, image)
            slopes, curvatures = (
                np.einsum("...ij,...ij->...j", vectors.conj(), w @ vectors).real
                for w in (field, state.layout.blocks(image)[k])
            )
        errors += list(np.abs(slopes / curvatures).ravel())
    return float(max((error for error in errors if error < math.inf), default=0.0))


def _error_far_out(state: State, k: int) -> float:
    """The distance by which rounding, of a hyperbolic point and inside the expression, moves the solution."""
    if (height := float(state.point.blocks[k].max(initial=0))) < _FAR_OUT:
        return 0.0
    noise = EPSILON * np.linalg.norm(rounding.internal_sensitivity(state)[state.parts[k]])
    push = max(noise, np.linalg.norm(state.point.field[state.parts[k]]))
    scale = rounding.stiffness(state, k) * state.manifolds[k].length_scale(state.point.blocks[k])
    return max(EPSILON * height, float(push / scale) if push else 0.0)


def drowned(state: State, scale: float) -> Halt | None:
    """For a run on compact manifolds that has settled at the rounding error inside its expression."""
    if not state.is_bounded or state.point.residual_norm <= _LEAST_ACCURACY * scale:
        return None
    return Halt(
        Status.STEP_TOO_SMALL,
        "Accuracy is lost: the field is all rounding error here, and that is too large to locate a solution. "
        "Look for terms that cancel, or for rows of a mass matrix in very different units.",
    )


def halt_if_swamped(state: State) -> None:
    """For a flat variable that is so large that the rest of the problem drowns in its rounding error."""
    for k, factor in enumerate(state.manifolds):
        if not factor.is_flat or not (residual := float(factor.span.norm(state.point.field[state.parts[k]]))):
            continue
        at_origin = _residual_when_scaled(state, k, 0.0)
        if 0 < at_origin < math.inf:
            has_gained = at_origin > _CONTRAST * residual
        else:
            has_gained = state.growth(k) < _GROWN or state.initial_residual > _CONTRAST * residual
        if has_gained or _residual_when_scaled(state, k, 0.5) > _CONTRAST * residual:
            continue
        if residual < _EXPLAINED * rounding.sensitivity(state, only=k):
            raise Halt(Status.UNBOUNDED)


def _residual_when_scaled(state: State, k: int, factor: float) -> float:
    state.trial.x[:] = state.point.x
    state.trial.blocks[k] *= factor
    return (
        float(state.manifolds[k].span.norm(state.trial.field[state.parts[k]]))
        if state.try_point()
        else math.nan
    )
