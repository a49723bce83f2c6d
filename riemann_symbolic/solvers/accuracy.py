"""Whether a residual that is down to its rounding error says anything about the point.

It does not if the rounding error has risen to meet it.
"""

from __future__ import annotations

import math

import numpy as np

from ..compiler.evaluation.evaluate import dense
from ..compiler.evaluation.factorization import adjoint
from ..manifolds import SPD, Grassmann, Hyperbolic
from ..manifolds.frames import Frames
from . import rounding
from .result import Status
from .rounding import EPSILON
from .run import Halt, Run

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


def lost_digits(run: Run) -> Halt | None:
    """For variables whose geometry may be too ill-conditioned for floating point."""
    for k, (name, factor) in enumerate(zip(run.variables.names, run.factors, strict=True)):
        if isinstance(factor.item, SPD) and (error := _error_in_metric(run, k)) > _LEAST_ACCURACY:
            return Halt(
                Status.STEP_TOO_SMALL,
                f"Accuracy is lost: rounding leaves {name!r} uncertain by about {min(error, 1):.0e}, "
                "relative to its own eigenvalues. The solution lies on the boundary of the cone, or it or "
                "the data is nearly singular in a way that no scaling of rows removes. Change the basis, or "
                "regularise.",
            )
        if isinstance(factor, Frames) and not factor.has_one_unit and not _is_projected_well(run, k, factor):
            return Halt(
                Status.STEP_TOO_SMALL,
                f"Accuracy is lost: the rows of the mass matrix of {name!r} are in such different units that "
                "the field cannot be judged. Scale the matrices by diag(B)^−½ on both sides.",
            )
    return too_far_out(run)


def too_far_out(run: Run) -> Halt | None:
    """For hyperbolic variables. Far from the origin even a field of exactly zero proves little."""
    for k, (name, factor) in enumerate(zip(run.variables.names, run.factors, strict=True)):
        if isinstance(factor.item, Hyperbolic) and (error := _error_far_out(run, k)) > _LEAST_ACCURACY:
            return Halt(
                Status.STEP_TOO_SMALL,
                f"Accuracy is lost: {name!r} is {math.acosh(run.point.blocks[k].max()):.0f} from the origin, "
                f"where rounding leaves it uncertain by about {min(error, 1):.0e}. The solution may be at "
                "infinity. If not, move the data towards (1, 0, …), and write distances with "
                "rs.squared_distance, which loses half as many digits as a Minkowski product.",
            )
    return None


def _is_projected_well(run: Run, k: int, factor: Frames) -> bool:
    """For a mass matrix in mixed units, when the run could not be moved to better ones."""
    x, derivation = run.point.blocks[k], run.binding.program.derivation
    normals, span = factor.times_b(x), factor.span
    if span.cond(normals / span.norm(normals, axis=0)) ** 2 * EPSILON > _LEAST_ACCURACY:
        return False
    if derivation.is_pullback:
        return True
    # The covariant derivative mixes the rows' units, and then overstates the rounding error.
    field, units = dense(run.point.values([derivation.ambient_field[k]])[0]), factor.row_units()
    multiplier = span.sum(adjoint(x) @ field)
    rest = field - normals @ (
        multiplier if isinstance(factor, Grassmann) else (multiplier + adjoint(multiplier)) / 2
    )
    return bool(span.norm(units * rest) <= _LEAST_ACCURACY * span.norm(units * field))


def _error_in_metric(run: Run, k: int) -> float:
    """An estimate of the step to the solution: as a whole, and along each eigenvector of the SPD variable."""
    field, x = run.layout.blocks(run.point.field)[k], run.point.blocks[k]
    if not field.any():
        return 0.0
    errors = [np.linalg.norm(field) / (rounding.stiffness(run, k) * math.sqrt(x.size / x.shape[-1]))]
    values, vectors = run.point.factorization(run.variables.nodes[k]).spectrum
    # Near the boundary the metric shrinks the field along the small eigenvalues, but not the step.
    if (values[..., 0] < _LEAST_ACCURACY * values[..., -1]).any():
        with run.space.borrow(2) as (move, image):
            move.fill(0.0)
            run.layout.blocks(move)[k][...] = (
                vectors * np.random.default_rng(0).uniform(1, 2, x.shape[-1]) @ adjoint(vectors)
            )
            run.point.product(move, image)
            slopes, curvatures = (
                np.einsum("...ij,...ij->...j", vectors.conj(), w @ vectors).real
                for w in (field, run.layout.blocks(image)[k])
            )
        errors += list(np.abs(slopes / curvatures).ravel())
    return float(max((error for error in errors if error < math.inf), default=0.0))


def _error_far_out(run: Run, k: int) -> float:
    """The distance by which rounding, of a hyperbolic point and inside the expression, moves the solution."""
    if (height := float(run.point.blocks[k].max(initial=0))) < _FAR_OUT:
        return 0.0
    noise = EPSILON * np.linalg.norm(rounding.internal_sensitivity(run)[run.parts[k]])
    push = max(noise, np.linalg.norm(run.point.field[run.parts[k]]))
    scale = rounding.stiffness(run, k) * run.factors[k].length_scale(run.point.blocks[k])
    return max(EPSILON * height, float(push / scale) if push else 0.0)


def drowned(run: Run, scale: float) -> Halt | None:
    """For a run on compact manifolds that has settled at the rounding error inside its expression."""
    if not run.is_bounded or run.point.residual_norm <= _LEAST_ACCURACY * scale:
        return None
    return Halt(
        Status.STEP_TOO_SMALL,
        "Accuracy is lost: the field is all rounding error here, and that is too large to locate a solution. "
        "Look for terms that cancel, or for rows of a mass matrix in very different units.",
    )


def halt_if_swamped(run: Run) -> None:
    """For a flat variable that is so large that the rest of the problem drowns in its rounding error."""
    for k, factor in enumerate(run.factors):
        if not factor.is_flat or not (residual := float(factor.span.norm(run.point.field[run.parts[k]]))):
            continue
        at_origin = _residual_when_scaled(run, k, 0.0)
        if 0 < at_origin < math.inf:
            has_gained = at_origin > _CONTRAST * residual
        else:
            has_gained = run.growth(k) < _GROWN or run.initial_residual > _CONTRAST * residual
        if has_gained or _residual_when_scaled(run, k, 0.5) > _CONTRAST * residual:
            continue
        if residual < _EXPLAINED * rounding.sensitivity(run, only=k):
            raise Halt(Status.UNBOUNDED)


def _residual_when_scaled(run: Run, k: int, factor: float) -> float:
    run.trial.x[:] = run.point.x
    run.trial.blocks[k] *= factor
    return float(run.factors[k].span.norm(run.trial.field[run.parts[k]])) if run.try_point() else math.nan
