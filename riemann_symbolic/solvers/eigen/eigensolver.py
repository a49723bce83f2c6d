"""What the eigensolvers share. Each raises Breakdown when it can go no further."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...linear.basis import Breakdown
from ...linear.krylov import Preconditioner
from ..state import Move
from ..verdict.rounding import LIMIT
from ..verdict.tolerance import Tolerance
from .problems import Eigenproblem

Array = np.ndarray
# Eigenvalues count as equal within this many times their error.
EQUAL = 10.0


class Spectrum(NamedTuple):
    # Ritz values, with some beyond the wanted ones.
    values: Array
    # xᴴBx/xᴴx, for their vectors.
    mass: float = 1.0
    # Values that are nearer than this may be copies that have not converged yet.
    copies: float = 0.0


class Eigensolver(ABC):
    def __init__(self, tolerance: Tolerance, problem: Eigenproblem) -> None:
        self.state, self.tolerance, self.problem = problem.state, tolerance, problem
        self.wanted, self.is_started = problem.wanted, False

    @abstractmethod
    def advance(self) -> Move: ...

    @abstractmethod
    def search(self) -> Move | None:
        """From a critical point, to one with a lower eigenvalue that it lacks."""

    @abstractmethod
    def spectrum(self) -> Spectrum:
        """Once it has started."""

    def is_certain(self) -> bool:
        """Whether its steps can have missed no eigenvalue."""
        return False

    def preconditioner(self) -> Preconditioner | None:
        """For tangents, if it holds one that is nearly an inverse."""
        return None

    def least_curvature(self) -> float | None:
        """Of the cost, roughly, from the gap to the next eigenvalue that is no copy of a wanted one."""
        values, mass, copies = self.spectrum()
        weights, gaps = (
            self.problem.weights(values[: self.wanted]),
            values[self.wanted :] - values[self.wanted - 1],
        )
        gaps = gaps[
            gaps > max(copies, EQUAL * self.tolerance.floor() / self.state.length / weights[0] / mass)
        ]
        return float(gaps[0] * weights[weights > 0].min() * mass) if gaps.size else None

    def error_bound(self) -> float:
        """Each vector's residual over its gap (Davis and Kahan, 1970)."""
        if not self.is_started:
            return math.inf
        values, mass, copies = self.spectrum()
        weights = self.problem.weights(values[: self.wanted])
        wanted, others = values[: self.wanted][weights > 0], values[self.wanted :]
        shifts = self.problem.residual_norms()[weights > 0] / weights[weights > 0] / math.sqrt(mass)
        others = others[others - wanted[-1] > max(min(copies, LIMIT * abs(wanted[-1])), EQUAL * shifts[-1])]
        return float((shifts / (others[0] - wanted)).max()) if others.size else math.inf

    def _move(self, vectors: Array, iterations: int, solver: str, preconditioner: str | None) -> Move:
        state = self.state
        self.problem.lift(vectors, state.point.blocks, state.trial.blocks)
        if not state.try_point():
            raise Breakdown
        with state.space.borrow(1) as (step,):
            length = math.sqrt(state.space.combine(step, 1.0, state.trial.x, -1.0, state.point.x))
        return Move("subspace", 1.0, length, iterations, solver, preconditioner, self.least_curvature())

    def _is_lower(self) -> bool:
        state = self.state
        noise = (2 * state.point.residual_norm + self.tolerance.floor()) * state.length
        return state.point.cost - state.trial.cost > noise
