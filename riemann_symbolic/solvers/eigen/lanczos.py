"""Steps for the eigenproblem of an operator that nothing preconditions. On a stall, Newton's go on."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...linear.basis import Breakdown
from ...linear.lanczos import Lanczos
from ...preconditioning.control import Choice
from ...preconditioning.systems.matrix_free import outweighs_matrices
from ..driver import Stepper
from ..state import Move, State
from ..verdict.stopping import Stopping
from .problems import Eigenproblem

# A step ends after this many products for each pair, and the basis is solved after every so many.
_PRODUCTS_PER_PAIR, _STRIDE = 200, 4
# Residuals are looked at between restarts only within this factor of their goal, or before the first.
_NEAR = 1e3
# A goal is at most this share of the present gradient.
_GAIN = 0.1
# Eigenvalues count as equal within this many times their residuals and the rounding floor.
_EQUAL = 10.0


def suits_lanczos(problem: Eigenproblem, preconditioner: Choice) -> bool:
    pencil = problem.pencil
    if pencil.b is not None or not pencil.a.is_matrix_free:
        return False
    is_auto = isinstance(preconditioner, str) and preconditioner == "auto"
    return preconditioner is None or (
        is_auto and outweighs_matrices(pencil.a, problem.state.layout.dtypes[0])
    )


class LanczosSteps:
    def __init__(
        self,
        state: State,
        stopping: Stopping,
        problem: Eigenproblem,
        is_random_start: bool,
        newton: Callable[[bool], Stepper],
    ) -> None:
        """`newton` makes the other method, given whether its start is known to have no symmetry."""
        self.state, self.stopping, self.problem, self.wanted = state, stopping, problem, problem.wanted
        self._is_generic, self._new_newton = is_random_start, newton
        self._is_started, self._has_stalled, self._counted = False, False, 0
        # The gradient's norm when the residuals last seemed to meet their goal.
        self._reached = math.inf
        # Once a lower eigenvalue is known to exist, the sum of the Ritz values must fall below this.
        self._ceiling = math.inf

    @cached_property
    def lanczos(self) -> Lanczos:
        pencil, start = self.problem.pencil, self.state.point.blocks[self.problem.variable].sum(axis=1)
        return Lanczos(pencil.sign, pencil.a, start, self.wanted, self.state.rng)

    def advance(self) -> Move:
        if not self._has_stalled and self.state.point.residual_norm < _GAIN * self._reached:
            try:
                with self.state.clock("subspace"):
                    return self._iterate()
            except Breakdown:
                pass
        self._hand_over()
        return self._newton.advance()

    @cached_property
    def _newton(self) -> Stepper:
        return self._new_newton(False)

    def _hand_over(self) -> None:
        self._has_stalled = True
        self.__dict__.pop("lanczos", None)

    def leave_critical_point(self, has_moved: bool) -> Move | None:
        if self._is_started and not self._has_stalled:
            try:
                with self.state.clock("saddle search"):
                    return self._search()
            except Breakdown:
                self._hand_over()
        return self._newton.leave_critical_point(has_moved)

    def _search(self) -> Move | None:
        if self._is_generic and self.wanted == 1:
            return None
        lanczos, values = self.lanczos, self.lanczos.values[: self.wanted]
        weights = self.problem.weights(values)
        last = int(np.flatnonzero(weights)[-1])
        error = _EQUAL * (lanczos.norms[: last + 1].max() + self.stopping.floor() / weights[0])
        has_lower = lanczos.has_lower(values[last] - error, self.state.check_time)
        self._count()
        if not has_lower:
            return None
        self._ceiling, self._reached = values.sum() - error / 2, math.inf
        lanczos.lock()
        move = self._iterate()
        if not lanczos.values[: self.wanted].sum() < self._ceiling:
            raise Breakdown
        move.direction, self._reached = "negative curvature", math.inf
        return move

    def _stiffness(self) -> float | None:
        values = self.lanczos.values
        weights, gaps = (
            self.problem.weights(values[: self.wanted]),
            values[self.wanted :] - values[self.wanted - 1],
        )
        gaps = gaps[gaps > _EQUAL * self.stopping.floor() / weights[0]]
        return float(gaps[0] * weights[weights > 0].min()) if gaps.size else None

    def _distance(self) -> float:
        """How many times too large the gradient would be at the Ritz vectors."""
        values, norms = self.lanczos.values[: self.wanted], self.lanczos.norms[: self.wanted]
        if not values.sum() < self._ceiling:
            return math.inf
        weights = self.problem.weights(values)
        goal = self.stopping.foreseen_target(float(np.linalg.norm(weights * values)), self._stiffness())
        if self._is_started and self._ceiling == math.inf:
            goal = min(goal, _GAIN * self.state.point.residual_norm)
        return float(np.linalg.norm(weights * norms) / goal)

    def _iterate(self) -> Move:
        state, lanczos, distance, first = self.state, self.lanczos, 0.0, self.lanczos.products
        limit, is_due = max(_PRODUCTS_PER_PAIR * self.wanted, 2 * first), True
        while lanczos.products - first < limit:
            if state.seconds_left() < 0 and lanczos.size > self.wanted:
                # The loop halts, once it has what was gained.
                break
            lanczos.expand()
            if lanczos.is_full or (is_due and lanczos.size > self.wanted and not lanczos.size % _STRIDE):
                lanczos.solve()
                state.progress.inner = float(lanczos.norms[: self.wanted].max())
                if (distance := self._distance()) <= 1:
                    self._reached = state.point.residual_norm
                    break
                is_due = distance < _NEAR or (is_due and not lanczos.is_full)
        self._is_started = True
        lanczos.solve()
        self._count()
        self.problem.lift(lanczos.lowest(), state.point.blocks, state.trial.blocks)
        if not state.try_point():
            raise Breakdown
        with state.space.borrow(1) as (step,):
            length = math.sqrt(state.space.combine(step, 1.0, state.trial.x, -1.0, state.point.x))
        return Move("subspace", 1.0, length, lanczos.products - first, "lanczos", None, self._stiffness())

    def _count(self) -> None:
        products = math.ceil(self.lanczos.products / self.wanted)
        self.state.point.products += products - self._counted
        self._counted = products
