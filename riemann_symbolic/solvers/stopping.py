"""When a residual is small enough.

A reduction relative to the first residual proves nothing on badly scaled data, so the default compares the
residual with quantities at the current point, all of which scale with the problem:

- the rounding floor: the change in X that rounding x causes. Nothing smaller can be computed.
- 1e-10 times the smaller of ‖F‖, the field before projection (2|λ| for an eigenvalue), and σ‖x‖, with σ the
  smallest ‖X‖/‖step‖ seen. This bounds the relative errors of the multiplier and of x.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..compiler.evaluate import evaluate
from .result import Status
from .run import Halt, Move, Run

EPSILON = float(np.finfo(float).eps)
_RELATIVE = 1e-10
_FLOOR = 24 * EPSILON
_PATIENCE = 4


class Stopping:
    def __init__(self, run: Run, tol: float | None) -> None:
        self.run, self.tol = run, tol
        self._sensitivity = self._measured_at = math.inf
        self._measured = -1
        self._softest = math.inf
        self._best, self._idle = math.inf, 0
        self._is_running_away = False
        self._signs: np.ndarray | None = None

    def sensitivity(self, fresh: bool = False) -> float:
        """‖∇X·(x∘s)‖ for random signs s: what X does when each entry of x changes by its own size."""
        run, residual = self.run, self.run.point.residual_norm
        if self._measured != run.visits and (fresh or not 1e-3 < residual / self._measured_at < 1e3):
            if self._signs is None:
                self._signs = np.random.default_rng(0).integers(0, 2, run.layout.size, np.int8) * np.int8(
                    2
                ) - np.int8(1)
            first, second = run.space.vector(1), run.space.vector(2)
            np.abs(run.point.x, out=first)
            # Entries that tend to zero count as rounding errors of the others, or of the start.
            first += EPSILON * run.initial_length / math.sqrt(run.layout.size)
            first *= self._signs
            run.point.product(run.point.apply("to_coordinates", first, second), first)
            self._sensitivity = math.sqrt(run.space.dot(first, first))
            if not math.isfinite(self._sensitivity):
                self._sensitivity = 0.0
            self._measured, self._measured_at = run.visits, residual or 1e-300
        return self._sensitivity

    def floor(self, fresh: bool = False) -> float:
        return _FLOOR * (self.sensitivity(fresh) + self.run.point.ambient_norm)

    def target(self, fresh: bool = False) -> float:
        """The residual norm that would end the run here."""
        if self.tol is not None:
            return self.tol
        softest = self._softest * self.run.length if self._softest < math.inf else 0.0
        return max(self.floor(fresh), _RELATIVE * min(self.run.point.ambient_norm, softest))

    def inner_target(self) -> float:
        """A linear solve need go no further."""
        residual = self.run.point.residual_norm
        target = (
            max(self.target(), 0.1 * self.floor())
            if self.tol is not None and self.tol < 1e-9 * residual
            else self.target()
        )
        return min(0.5 * target, 0.25 * residual)

    def is_converged(self) -> bool:
        residual = self.run.point.residual_norm
        if residual == 0 or self.run.dimension == 0:
            return True
        if not (residual <= self.target() and residual <= self.target(fresh=True)):
            return False
        if self.tol is None and self._is_running_away:
            # The floor has risen to meet the residual, because x grows without bound.
            raise Halt(Status.UNBOUNDED)
        return True

    def record(self, move: Move, previous_residual: float) -> None:
        """After each step. Halts a run that diverges, or that only stirs rounding errors."""
        run, residual = self.run, self.run.point.residual_norm
        if move.step_norm > 0 and previous_residual > 0:
            self._softest = min(self._softest, previous_residual / move.step_norm)
        if not run.is_bounded and move.step_norm > 1e-2 * run.length:
            self._is_running_away = (
                residual > 0.3 * previous_residual and run.length > 1e8 * run.initial_length
            )
            if residual > 1e-3 * previous_residual and run.has_escaped():
                raise Halt(Status.UNBOUNDED)
        else:
            self._is_running_away = False
        self._idle = 0 if residual < 0.5 * self._best else self._idle + 1
        self._best = min(self._best, residual) if self._idle == 0 else self._best
        if self._idle and self._idle % _PATIENCE == 0:
            if move.step_norm < 1e-8 * run.length or residual < 1e3 * self.floor():
                self.halt_if_at_noise()

    def halt_if_at_noise(self) -> None:
        """For a run that makes no progress: the floor misses cancellation inside the expression."""
        residual = self.run.point.residual_norm
        if residual <= 4 * self.floor(fresh=True) or residual <= _FLOOR * self._internal_sensitivity():
            if self.tol is None or residual <= self.tol:
                raise Halt(Status.CONVERGED)
            message = f"tol={self.tol:g} is below the rounding error of the field, and the residual stays at {residual:.1e}."
            raise Halt(Status.STEP_TOO_SMALL, message + " Raise tol, or leave it out.")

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
