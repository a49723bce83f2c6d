"""Conjugate gradients on a quadratic model, truncated at a trust radius or at negative curvature."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .cg_loop import BLOCKED, SOLVED, iterator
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
    per_length: float = 0.0
    # Also stop once x has no more curvature than this. CG has then amplified any negative curvature still
    # more, unless a preconditioner has amplified the flat directions alone: with one this does not apply.
    flat: float = 0.0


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


class Stretch(NamedTuple):
    """Lets iterations without a preconditioner or a metric follow one another in compiled code."""

    # The operator's launches, and the address of its result.
    plan: np.ndarray
    result: int
    # How many may pass unwatched.
    allowance: Callable[[], int]
    # Hears the number of products, and the least residual.
    report: Callable[[int, float], None]


_NO_PLAN = np.zeros(0, np.int64)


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
    stretch: Stretch | None = None,
    negligible: float = 0.0,
) -> Descent:
    """Approximately solves (A + shift·I)·x = −gradient. The residual is left in `r`.

    The radius is in the `metric`, or Euclidean. It is not in the preconditioner's norm, so it keeps its
    meaning when that changes; the model falls along the whole path, so the first crossing is a valid step.
    With an infinite radius, negative curvature ends the solve with x set to its direction.
    It also ends once the energy that the preconditioner expects of the rest is a `negligible` share of x's.
    """
    if max_iterations < 1:
        raise ValueError("max_iterations must be positive")
    stretch = stretch if precondition is None and metric is None else None
    plan, result = (_NO_PLAN, 0) if stretch is None else stretch[:2]
    with space.borrow(2) as (d, image):
        # A·d is dead by the time z is made.
        z = r if precondition is None else image
        combine, iterate, sqrt = space.combine, iterator(), math.sqrt
        fixed = (
            plan,
            result,
            *space.conjugate_launches,
            x,
            r,
            d,
            image,
            np.array(
                [*(accuracy if precondition is None else accuracy._replace(flat=0)), radius, shift], float
            ),
        )
        rz = combine(r, 1.0, gradient)
        residual = sqrt(rz)
        x.fill(0.0)
        if rz == 0:
            return Descent("solved", 0, 0.0, 0.0, 0.0, 0.0)
        if precondition is not None:
            rz = _preconditioned(precondition, r, z, space)
        xx = xd = xmx = xmd = dmd = slope = energy = curvature = 0.0
        dd, reach, iterations = combine(d, -1.0, z), math.nan, 0
        while True:
            if metric is not None:
                dmd, xmd = metric(d, image), space.dot(x, image)
                reach = _to_boundary(xmx, xmd, dmd, radius)
            if stretch is None:
                count, curvature = 1, operator(d, image)
            else:
                count = min(1 + stretch.allowance(), max_iterations - iterations)
            ending, done, alpha, curvature, square, lowest, rz, xx, xd, dd, slope, energy = iterate(
                *fixed, count, rz, xx, xd, dd, slope, energy, curvature, reach
            )
            iterations += done
            if stretch is not None:
                stretch.report(done, sqrt(lowest))
            if ending == BLOCKED:
                residual = sqrt(square) if done > 1 else residual
                if not math.isfinite(curvature):
                    if precondition is not None:
                        # If the operator is at fault, a solve without the preconditioner shows it.
                        raise NotDefinite
                    return Descent("not finite", iterations, sqrt(xx), slope, energy, residual)
                ending = "boundary" if curvature > 0 else "negative curvature"
                if radius == math.inf:
                    combine(x, 1 / sqrt(dd), d)
                    return Descent(ending, iterations, 1.0, space.dot(gradient, x), curvature / dd, residual)
                alpha = _to_boundary(xx, xd, dd, radius) if metric is None else reach
                length = sqrt(combine(x, 1.0, x, alpha, d))
                slope, energy = slope - alpha * rz, energy + alpha * alpha * curvature
                return Descent(ending, iterations, length, slope, energy, residual, radius)
            residual, xmx = sqrt(square), max(xmx + alpha * (2 * xmd + alpha * dmd), 0.0)
            if ending == SOLVED or watch(residual) or iterations == max_iterations:
                break
            previous, rz = rz, square if precondition is None else _preconditioned(precondition, r, z, space)
            if negligible and rz < negligible * energy:
                ending = SOLVED
                break
            xx, xd, dd = space.conjugate_step(x, d, z, alpha, rz / previous)
        length, ending = sqrt(combine(x, 1.0, x, alpha, d)), "solved" if ending == SOLVED else "cut short"
        return Descent(ending, iterations, length, slope, energy, residual, sqrt(xmx) or None)


def _to_boundary(xx: float, xd: float, dd: float, radius: float) -> float:
    """The α for which x + α·d has this norm."""
    if not dd > 0:
        return math.nan
    along = xd / math.sqrt(dd)
    return (math.sqrt(max(along * along + radius * radius - xx, 0.0)) - along) / math.sqrt(dd)


def _preconditioned(precondition: Preconditioner, r: Vector, z: Vector, space: Workspace) -> float:
    precondition(r, z)
    product = space.dot(r, z)
    if not 0 < product < math.inf:
        raise NotDefinite
    return product
