"""Steps of Lanczos's method, for an operator that nothing preconditions."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ...linear.basis import Breakdown
from ...linear.lanczos import Lanczos
from ...preconditioning.control import Choice
from ...preconditioning.systems.matrix_free import outweighs_matrices
from ..state import Move
from ..verdict.tolerance import Tolerance
from .eigensolver import EQUAL, Eigensolver, Spectrum
from .problems import Eigenproblem

# A step ends after this many products for each pair, and the basis is solved after every so many.
_PRODUCTS_PER_PAIR, _STRIDE = 200, 4
# A goal is at most this share of the present gradient.
_GAIN = 0.1


def suits_lanczos(problem: Eigenproblem, preconditioner: Choice) -> bool:
    pencil = problem.pencil
    if pencil.b is not None or not pencil.a.is_matrix_free:
        return False
    is_auto = isinstance(preconditioner, str) and preconditioner == "auto"
    return preconditioner is None or (
        is_auto and outweighs_matrices(pencil.a, problem.state.layout.dtypes[0])
    )


class LanczosSteps(Eigensolver):
    def __init__(self, tolerance: Tolerance, problem: Eigenproblem, is_random_start: bool) -> None:
        super().__init__(tolerance, problem)
        self._is_generic, self._counted = is_random_start, 0
        # The gradient's norm when the residuals last seemed to meet their goal.
        self._reached = math.inf
        # Once a lower eigenvalue is known to exist, the sum of the Ritz values must fall below this.
        self._ceiling = math.inf

    @cached_property
    def lanczos(self) -> Lanczos:
        pencil, start = self.problem.pencil, self.state.point.blocks[self.problem.variable].sum(axis=1)
        return Lanczos(pencil.sign, pencil.a, start, self.wanted, self.state.rng)

    def advance(self) -> Move:
        if not self.state.point.residual_norm < _GAIN * self._reached:
            raise Breakdown
        return self._iterate()

    def search(self) -> Move | None:
        if not self.is_started:
            raise Breakdown
        if self._is_generic and self.wanted == 1:
            return None
        lanczos, values = self.lanczos, self.lanczos.values[: self.wanted]
        weights = self.problem.weights(values)
        last = int(np.flatnonzero(weights)[-1])
        error = EQUAL * (lanczos.norms[: last + 1].max() + self.tolerance.floor() / weights[0])
        has_lower = lanczos.has_lower(values[last] - error, self.state.check_time)
        self._count()
        if not has_lower:
            return None
        self._ceiling, self._reached = values.sum() - error / 2, math.inf
        lanczos.lock()
        move = self._iterate()
        if not lanczos.values[: self.wanted].sum() < self._ceiling:
            raise Breakdown
        self._reached = math.inf
        return move

    def spectrum(self) -> Spectrum:
        return Spectrum(self.lanczos.values)

    def _distance(self) -> float:
        """How many times too large the gradient would be at the Ritz vectors."""
        values, norms = self.lanczos.values[: self.wanted], self.lanczos.norms[: self.wanted]
        if not values.sum() < self._ceiling:
            return math.inf
        weights = self.problem.weights(values)
        goal = self.tolerance.foreseen_target(float(np.linalg.norm(weights * values)), self.least_curvature())
        if self.is_started and self._ceiling == math.inf:
            goal = min(goal, _GAIN * self.state.point.residual_norm)
        return float(np.linalg.norm(weights * norms) / goal)

    def _iterate(self) -> Move:
        state, lanczos, first = self.state, self.lanczos, self.lanczos.products
        limit = max(_PRODUCTS_PER_PAIR * self.wanted, 2 * first)
        while lanczos.products - first < limit:
            if state.monitor.is_late and lanczos.size > self.wanted:
                # The iteration halts, once it has what was gained.
                break
            lanczos.expand()
            if lanczos.is_full or (lanczos.size > self.wanted and not lanczos.size % _STRIDE):
                lanczos.solve()
                state.monitor.progress.inner = float(lanczos.norms[: self.wanted].max())
                if self._distance() <= 1:
                    self._reached = state.point.residual_norm
                    break
        self.is_started = True
        lanczos.solve()
        self._count()
        return self._move(lanczos.lowest(), lanczos.products - first, "lanczos", None)

    def _count(self) -> None:
        products = math.ceil(self.lanczos.products / self.wanted)
        self.state.point.products += products - self._counted
        self._counted = products
