"""MINRES for self-adjoint systems.

SciPy's is not used by default: it stops on ‖r‖/(‖A‖‖x‖), which on ill-conditioned matrices reports success
at a relative residual near 1, and at n = 10⁶ its vector work takes three times as long as the product.
"""

from __future__ import annotations

import math

from .krylov import NotDefinite, Operator, Preconditioner, Vector, Watcher
from .vectors import Workspace


def minres(
    operator: Operator,
    b: Vector,
    x: Vector,
    space: Workspace,
    *,
    tolerance: float,
    max_iterations: int,
    watch: Watcher,
    precondition: Preconditioner | None = None,
) -> int:
    """Adds an approximation of A⁻¹·b to x, and gives the number of iterations.

    `tolerance` bounds the recurrence's estimate of ‖r‖; the caller checks the true residual.
    """
    with space.borrow(5 if precondition is None else 8) as (previous, u, image, older, old, *spare):
        # Lanczos vectors are kept unnormalised: u = β·v, and z = M⁻¹u.
        norm = math.sqrt(space.combine(u, 1.0, b))
        z, next_z = (u, u) if precondition is None else spare[:2]
        beta = norm if precondition is None else _weighted_norm(precondition, u, z, space)
        if beta == 0:
            return 0
        if precondition is not None:
            space.combine(residual := spare[2], 1.0, b)
        for vector in (previous, older, old):
            vector.fill(0.0)
        previous_beta, remaining = beta, beta
        cosine, sine, above, corner, largest = 1.0, 0.0, 0.0, 0.0, 0.0
        for iteration in range(1, max_iterations + 1):
            alpha = operator(z, image) / (beta * beta)
            square = space.combine(
                previous, 1 / beta, image, -alpha / beta, u, -beta / previous_beta, previous
            )
            next_beta = (
                math.sqrt(square)
                if precondition is None
                else _weighted_norm(precondition, previous, next_z, space)
            )
            # The new column of the tridiagonal matrix, after the two earlier rotations.
            delta, diagonal = cosine * above + sine * alpha, cosine * alpha - sine * above
            gamma = math.hypot(diagonal, next_beta)
            largest = max(largest, abs(alpha), next_beta)
            # ‖A·r‖/‖r‖ of the last iterate is zero to rounding: it is a least-squares solution already.
            if not math.hypot(diagonal, cosine * next_beta) > 4e-16 * largest:
                return iteration
            epsilon, corner, above = corner, sine * next_beta, cosine * next_beta
            cosine, sine = diagonal / gamma, next_beta / gamma
            space.minres_step(
                x, older, old, z, (-epsilon / gamma, -delta / gamma, 1 / (beta * gamma), cosine * remaining)
            )
            if precondition is None:
                estimate = abs(remaining * sine)
            else:
                # What is minimised is a weighted norm, which can be far from the one that is asked for.
                weight = -remaining * cosine / gamma
                estimate = math.sqrt(space.combine(residual, sine * sine, residual, weight, previous))
            remaining *= -sine
            if estimate <= tolerance or watch(estimate):
                return iteration
            previous, u, older, old = u, previous, old, older
            z, next_z = (u, u) if precondition is None else (next_z, z)
            previous_beta, beta = beta, next_beta
    return max_iterations


def _weighted_norm(precondition: Preconditioner, u: Vector, z: Vector, space: Workspace) -> float:
    precondition(u, z)
    square = space.dot(u, z)
    if not math.isfinite(square) or (square < 0 and square**2 > 1e-24 * space.dot(u, u) * space.dot(z, z)):
        raise NotDefinite
    return math.sqrt(max(square, 0.0))
