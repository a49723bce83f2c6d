"""When a residual is small enough.

A reduction relative to the first residual proves nothing on badly scaled data, so the default compares the
residual with quantities at the current point, all of which scale with the problem. A run has converged at

- the rounding floor: the change in X that rounding x causes. Nothing smaller can be computed.
- 1e-10 times ‖F‖, the field before projection (2|λ| for an eigenvalue), which bounds the multiplier's
  relative error. While Newton steps still gain quickly it goes on to 1e-10·σ‖x‖, with σ the smallest
  ‖X‖/‖step‖ seen, which bounds the error of x. A singular solution never gets there.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ..compiler.evaluate import evaluate
from .result import Status
from .run import Halt, Move, Run

EPSILON = float(np.finfo(float).eps)
_RELATIVE = 1e-10
_FLOOR = 24 * EPSILON
_PATIENCE = 4


@lru_cache(maxsize=1)
def _signs(size: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 2, size, np.int8) * np.int8(2) - np.int8(1)


class Stopping:
    def __init__(self, run: Run, tol: float | None) -> None:
        self.run, self.tol = run, tol
        self.halts_divergence = not run.is_bounded
        self._sensitivity = 0.0
        # The visit, residual and length at which the sensitivity was measured.
        self._measured = (-1, math.inf, math.inf)
        self._softest = math.inf
        self._best, self._idle = math.inf, 0
        # The residual and length at the last point whose residual stood clear of rounding.
        self._credible = (math.inf, math.inf)

    def sensitivity(self, fresh: bool = False) -> float:
        """‖∇X·(x∘s)‖ for random signs s: what X does when each entry of x changes by its own size."""
        run, (visit, residual, length) = self.run, self._measured
        is_near = 1e-3 < run.point.residual_norm / residual < 1e3 and 0.5 < run.length / length < 2
        if visit != run.visits and (fresh or not is_near):
            first, second = run.space.vector(1), run.space.vector(2)
            np.abs(run.point.x, out=first)
            # Entries that tend to zero count as rounding errors of the others, or of the start.
            first += EPSILON * run.initial_length / math.sqrt(run.layout.size)
            first *= _signs(run.layout.size)
            run.point.product(run.point.apply("to_coordinates", first, second), first)
            square = run.space.dot(first, first)
            self._sensitivity = math.sqrt(square) if math.isfinite(square) else 0.0
            self._measured = (run.visits, run.point.residual_norm or 1e-300, run.length)
        return self._sensitivity

    def floor(self, fresh: bool = False) -> float:
        return _FLOOR * (self.sensitivity(fresh) + self.run.point.ambient_norm)

    def target(self, fresh: bool = False) -> float:
        """The residual norm that would end the run here."""
        if self.tol is not None:
            return self.tol
        scale = min(self.run.point.ambient_norm, self.sensitivity(fresh))
        return max(
            self.floor(), _RELATIVE * min(scale, math.inf if self._idle else self._softest * self.run.length)
        )

    def inner_target(self) -> float:
        """A linear solve need go no further."""
        point, target = self.run.point, self.target()
        if self.tol is None:
            # Any closer to the floor, a solver would chase rounding errors along flat directions.
            target = max(
                target,
                1e-2 * _RELATIVE * min(point.ambient_norm, self.sensitivity(), 1e8 * point.residual_norm),
            )
        elif self.tol < 1e-9 * point.residual_norm or self._idle > 1:
            target = max(target, 0.1 * self.floor())
        return min(0.5 * target, 0.25 * point.residual_norm)

    def is_converged(self) -> bool:
        residual = self.run.point.residual_norm
        if residual == 0 or self.run.dimension == 0:
            return True
        return residual <= self.target() and residual <= self.target(fresh=True)

    def record(self, move: Move, previous_residual: float) -> None:
        """After each step. Halts a run that diverges, or that only stirs rounding errors."""
        run, residual = self.run, self.run.point.residual_norm
        if move.step_norm > 0 and previous_residual > 0:
            self._softest = min(self._softest, previous_residual / move.step_norm)
        if self.halts_divergence:
            self._halt_if_diverging(move, previous_residual)
        self._idle = 0 if residual < 0.25 * self._best else self._idle + 1
        self._best = residual if self._idle == 0 else self._best
        is_due = self._idle and self._idle % _PATIENCE == 0
        if is_due and (move.step_norm < 1e-8 * run.length or residual < 1e3 * self.floor()):
            self.halt_if_at_noise()

    def _halt_if_diverging(self, move: Move, previous_residual: float) -> None:
        run, residual = self.run, self.run.point.residual_norm
        if move.step_norm > 1e-2 * run.length and residual > 1e-3 * previous_residual and run.has_escaped():
            raise Halt(Status.UNBOUNDED)
        if run.length < 1e3 * run.initial_length or residual > 100 * self.floor():
            self._credible = (residual, run.length)
        elif residual > 1e-3 * self._credible[0] and run.length > 10 * self._credible[1]:
            # The floor rises to meet the residual, because x grows without bound.
            raise Halt(Status.UNBOUNDED)

    def halt_if_at_noise(self) -> None:
        """For a run that makes no progress: the floor misses cancellation inside the expression."""
        residual = self.run.point.residual_norm
        if residual <= 4 * self.floor(fresh=True) or residual <= _FLOOR * self._internal_sensitivity():
            if self.tol is None or residual <= self.tol:
                raise Halt(Status.CONVERGED)
            raise Halt(
                Status.STEP_TOO_SMALL,
                f"tol={self.tol:g} is below the rounding error of the field, and the residual stays at "
                f"{residual:.1e}. Raise tol, or leave it out.",
            )

    def _internal_sensitivity(self) -> float:
        """The change in X, per unit, when every intermediate value is disturbed in proportion to its size."""
        binding, rng, size = self.run.binding, np.random.default_rng(0), 1e-11
        program = binding.program
        with program.lock:
            field = [program.lowering(node) for node in program.derivation.field]
        known = binding.parameters | dict(
            zip(program.derivation.variables, self.run.point.blocks, strict=True)
        )

        def disturb(value: Any) -> Any:
            return (
                value * (1 + size * rng.uniform(-1, 1, value.shape))
                if isinstance(value, np.ndarray)
                else value
            )

        plain, disturbed = (evaluate(field, dict(known), binding.sizes, how) for how in (None, disturb))
        change = (
            math.hypot(*(float(np.linalg.norm(a - b)) for a, b in zip(plain, disturbed, strict=True))) / size
        )
        return change if math.isfinite(change) else 0.0
