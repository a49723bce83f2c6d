"""Conjugate gradients on a quadratic model, truncated at a trust radius or at negative curvature."""

from __future__ import annotations

import math
from typing import NamedTuple

from .krylov import NotDefinite, Operator, Preconditioner, Vector, Watcher
from .vectors import Workspace


class Accuracy(NamedTuple):
    """Stop once ‖r‖ ≤ max(floor, min(ceiling, per_energy·E + per_root_energy·√E + per_length·‖x‖)).

    E = ⟨x, A·x⟩ and ‖x‖ grow as the solve goes on, and with them the error of the model that is being solved.
    """

    floor: float
    ceiling: float = 0.0
    per_energy: float = 0.0
    per_root_energy: float = 0.0
    # Also stop once x itself has no more curvature than this.
    flat: float = 0.0
    per_length: float = 0.0


class Descent(NamedTuple):
    """A step x for the model ⟨g, x⟩ + ½⟨x, A·x⟩."""

    # "solved", "boundary", "negative curvature", "cut short" or "not finite"
    ending: str
    iterations: int
    length: float
    slope: float
    curvature: float
    residual_norm: float
    # The length in the radius's norm, if that is another.
    reach: float | None = None


def truncated_cg(
    operator: Operator,
    gradient: Vector,
    x: Vector,
    r: Vector,
    space: Workspace,
    accuracy: Accuracy,
    *,
    max_iterations: int,
    watch: Watcher,
    radius: float = math.inf,
    shift: float = 0.0,
    precondition: Preconditioner | None = None,
    metric: Operator | None = None,
) -> Descent:
    """Approximately solves (A + shift·I)·x = −gradient. The residual is left in `r`.

    The radius is in the `metric`, or Euclidean. It is not in the preconditioner's norm, so it keeps its
    meaning when that changes; the model falls along the whole path, so the first crossing is a valid step.
    With an infinite radius, negative curvature ends the solve with x set to its direction.
    """
    with space.borrow(2) as (d, image):
        # A·d is dead by the time z is made.
        z = r if precondition is None else image
        combine, conjugate_step, sqrt = space.combine, space.conjugate_step, math.sqrt
        floor, ceiling, per_energy, per_root_energy, flat, per_length = accuracy
        rz = combine(r, 1.0, gradient)
        residual = sqrt(rz)
        x.fill(0.0)
        if rz == 0:
            return Descent("solved", 0, 0.0, 0.0, 0.0, 0.0)
        if precondition is not None:
            rz = _preconditioned(precondition, r, z, space)
        xx = xd = xmx = slope = energy = 0.0
        dd = combine(d, -1.0, z)
        for iteration in range(1, max_iterations + 1):
            xmx, xmd, dmd = (xx, xd, dd) if metric is None else (xmx, 0.0, metric(d, image))
            if metric is not None and iteration > 1:
                xmd = space.dot(x, image)
            curvature = operator(d, image) + shift * dd
            if not math.isfinite(curvature):
                return Descent("not finite", iteration, sqrt(xx), slope, energy, residual)
            alpha = rz / curvature if curvature > 0 else math.inf
            if curvature <= 0 or xmx + alpha * (2 * xmd + alpha * dmd) > radius * radius:
                ending = "boundary" if curvature > 0 else "negative curvature"
                if radius == math.inf:
                    combine(x, 1 / sqrt(dd), d)
                    return Descent(ending, iteration, 1.0, space.dot(gradient, x), curvature / dd, residual)
                along = xmd / sqrt(dmd)
                alpha = (sqrt(along * along + radius * radius - xmx) - along) / sqrt(dmd)
                length = sqrt(combine(x, 1.0, x, alpha, d))
                slope, energy = slope - alpha * rz, energy + alpha * alpha * curvature
                return Descent(ending, iteration, length, slope, energy, residual, radius)
            xmx = max(xmx + alpha * (2 * xmd + alpha * dmd), 0.0)
            slope -= alpha * rz
            energy += alpha * rz
            square = (
                combine(r, 1.0, r, alpha, image, alpha * shift, d)
                if shift
                else combine(r, 1.0, r, alpha, image)
            )
            residual = sqrt(square)
            moved = xx + alpha * (2 * xd + alpha * dd)
            error = per_energy * energy + per_root_energy * sqrt(energy) + per_length * sqrt(max(moved, 0.0))
            is_solved = residual <= max(floor, min(ceiling, error)) or energy < flat * moved
            if is_solved or watch(residual) or iteration == max_iterations:
                length = sqrt(combine(x, 1.0, x, alpha, d))
                ending, reach = "solved" if is_solved else "cut short", None if metric is None else sqrt(xmx)
                return Descent(ending, iteration, length, slope, energy, residual, reach)
            previous, rz = rz, square if precondition is None else _preconditioned(precondition, r, z, space)
            xx, xd, dd = conjugate_step(x, d, z, alpha, rz / previous)
    raise ValueError("max_iterations must be positive")


def _preconditioned(precondition: Preconditioner, r: Vector, z: Vector, space: Workspace) -> float:
    precondition(r, z)
    product = space.dot(r, z)
    if not 0 < product < math.inf:
        raise NotDefinite
    return product
