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
) -> Descent:
    """Approximately solves (A + shift·I)·x = −gradient. The residual is left in `r`.

    The radius is Euclidean also with a preconditioner, so it keeps its meaning when that changes; the model
    falls along the whole path, so the first crossing is a valid step. With an infinite radius, negative
    curvature ends the solve with x set to its direction.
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
        xx = xd = slope = energy = 0.0
        dd = combine(d, -1.0, z)
        for iteration in range(1, max_iterations + 1):
            curvature = operator(d, image) + shift * dd
            if not math.isfinite(curvature):
                return Descent("not finite", iteration, sqrt(xx), slope, energy, residual)
            alpha = rz / curvature if curvature > 0 else math.inf
            if curvature <= 0 or xx + alpha * (2 * xd + alpha * dd) > radius * radius:
                ending = "boundary" if curvature > 0 else "negative curvature"
                if radius == math.inf:
                    combine(x, 1 / sqrt(dd), d)
                    return Descent(ending, iteration, 1.0, space.dot(gradient, x), curvature / dd, residual)
                along = xd / sqrt(dd)
                alpha = (sqrt(along * along + radius * radius - xx) - along) / sqrt(dd)
                combine(x, 1.0, x, alpha, d)
                return Descent(
                    ending,
                    iteration,
                    radius,
                    slope - alpha * rz,
                    energy + alpha * alpha * curvature,
                    residual,
                )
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
                return Descent(
                    "solved" if is_solved else "cut short", iteration, length, slope, energy, residual
                )
            previous, rz = rz, square if precondition is None else _preconditioned(precondition, r, z, space)
            xx, xd, dd = conjugate_step(x, d, z, alpha, rz / previous)
    raise ValueError("max_iterations must be positive")


def _preconditioned(precondition: Preconditioner, r: Vector, z: Vector, space: Workspace) -> float:
    precondition(r, z)
    product = space.dot(r, z)
    if not 0 < product < math.inf:
        raise NotDefinite
    return product
