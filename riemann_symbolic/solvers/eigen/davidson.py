"""Subspace steps for an eigenproblem. Newton's method takes over if they stall short of the tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ...linear.basis import Breakdown
from ...linear.davidson import Davidson
from ...native.spans import total_of
from ...results.result import Status
from ..driver import Stepper
from ..globalization.saddles import NOISE, UNFINISHED, is_rough
from ..options import Options
from ..state import Halt, Move, State
from ..verdict.rounding import EPSILON
from ..verdict.stopping import Stopping
from .corrections import Corrections
from .problems import Eigenproblem

Array = np.ndarray
# A step ends once it has gained this factor, unless less than this one is left.
_STEP_GAIN, _LAST_STRETCH = 100.0, 30.0
# It ends anyway after this many iterations, and so many more for each pair.
_ITERATIONS, _ITERATIONS_PER_PAIR = 8, 3
# Within this factor of the rounding floor, it ends after so many without progress, and one for each window.
_NEAR_FLOOR, _IDLE = 30.0, 4
# A step that neither lowers the cost nor cuts the residual to this share has stalled.
_PROGRESS = 0.5
# The chance, roughly, that a search from noise overlooks a lower eigenvalue.
_RISK = 1e-3
# After this many rounds without progress, the search is left to Newton's method.
_SEARCH_STALLS = 30
# Ritz values within this share of the wanted ones' spread may be copies of one eigenvalue.
_CLUSTER = 1e-4
# The basis's rounding errors are removed from residuals that must be this small beside the top Ritz value.
_DEFLATED_BELOW = 100 * EPSILON


class SubspaceSteps:
    def __init__(
        self,
        state: State,
        stopping: Stopping,
        options: Options,
        problem: Eigenproblem,
        is_random_start: bool,
        newton: Callable[[bool], Stepper],
    ) -> None:
        """`newton` makes the other method, given whether its start is known to have no symmetry."""
        self.state, self.stopping, self.options, self.problem = state, stopping, options, problem
        self.panels, self.wanted = problem.panels[problem.variable], problem.wanted
        self._is_whole = problem.is_small
        self._is_generic, self._new_newton = is_random_start, newton
        self._newton: Stepper | None = None
        self._stalls, self._products, self._is_started = 0, 0.0, False
        # Since the cost last fell. Only a new record is progress, since rounding errors rise and fall.
        self._least_residual = math.inf

    @cached_property
    def davidson(self) -> Davidson:
        return Davidson(self.problem.pencil, self.panels, self.wanted, self.state.rng)

    @cached_property
    def corrections(self) -> Corrections:
        return Corrections(self.state, self.davidson, self.options.preconditioner)

    def advance(self) -> Move:
        if self._newton is None:
            try:
                with self.state.clock("subspace"):
                    move = self._solve_whole() if self._is_whole else self._iterate()
            except Breakdown:
                move = None
            if move is not None:
                return move
            self._hand_over()
        assert self._newton is not None
        return self._newton.advance()

    def _hand_over(self) -> None:
        self._newton = self._new_newton(self._is_started and self._is_certain())
        for name in ("davidson", "corrections"):
            self.__dict__.pop(name, None)

    def leave_critical_point(self, has_moved: bool) -> Move | None:
        if self._newton is None:
            if self._is_certain() if self._is_started else self.state.starts_at_minimum:
                return None
            try:
                with self.state.clock("saddle search"):
                    return self._search()
            except Breakdown:
                self._is_generic = False
                self._hand_over()
        assert self._newton is not None
        return self._newton.leave_critical_point(has_moved)

    def _is_certain(self) -> bool:
        """A basis that grew from a panel of noise holds each eigenvalue as often as the panel is wide."""
        if self._is_whole or not self._is_generic:
            return self._is_generic
        values, width = self.davidson.ritz.values[: self.wanted], self.davidson.width
        if self.wanted <= width:
            return True
        close = _CLUSTER * (values[-1] - values[0]) / self.wanted + 10 * self._error()
        return not (values[width - 1 : -1] - values[:-width] <= close).any()

    def _error(self) -> float:
        """A bound on that of the Ritz values."""
        norms = self.davidson.norms[: self.wanted]
        return float(norms.max() / math.sqrt(self.corrections.form.mean_mass))

    def _solve_whole(self) -> Move | None:
        if self._is_started:
            return None
        pencil, span, rows = self.problem.pencil, self.panels.span, total_of(self.panels.rows)
        identity = span.own(np.eye(rows, dtype=self.panels.dtype))
        a, b = map(span.whole, (pencil.a @ identity, identity if pencil.b is None else pencil.b @ identity))
        self.state.point.products += -(-rows // self.wanted)
        vectors = span.own(pencil.pairs(a, b, self.wanted, count=self.wanted).vectors[:, : self.wanted])
        self._is_started = self._is_generic = True
        return self._move(np.ascontiguousarray(vectors), 1, "lapack", None)

    def _iterate(self) -> Move | None:
        state, stopping, davidson = self.state, self.stopping, self.davidson
        if not self._is_started:
            noise = NOISE if not self._is_generic and is_rough(state, stopping) else 0.0
            davidson.start(state.point.blocks[self.problem.variable], noise)
            self._is_started, self._is_generic = True, self._is_generic or bool(noise)
        elif self._stalls > 1:
            return None
        elif self._stalls or state.point.residual_norm > self._believed() / _PROGRESS:
            if self._stalls:
                davidson.refresh()
            davidson.forget()
        goal = stopping.inner_target() or stopping.floor()
        pause = state.point.residual_norm / _STEP_GAIN
        iterations, _ = self._converge(goal, pause if pause > _LAST_STRETCH * goal else 0.0, self.wanted)
        move = self._move_to_ritz_vectors(iterations)
        gain, noise = state.point.cost - state.trial.cost, stopping.floor() * state.length
        self._least_residual = (
            math.inf if gain > noise else min(self._least_residual, state.point.residual_norm)
        )
        has_gained = state.trial.residual_norm < _PROGRESS * self._least_residual
        self._stalls = 0 if has_gained else self._stalls + 1
        return move

    def _believed(self) -> float:
        """The gradient's norm, from the residuals as they were last measured."""
        davidson = self.davidson
        weights = self.problem.weights(davidson.ritz.values[: self.wanted])
        return float(np.linalg.norm((weights * davidson.norms[: self.wanted])[weights > 0]))

    def _limits(self, values: Array, goal: float, count: int) -> Array:
        """Of the residuals: of the wanted pairs, and of one more that is only to be told from those."""
        weights = self.problem.weights(values[: self.wanted])
        limits = np.divide(
            goal / math.sqrt(self.wanted), weights, out=np.full(self.wanted, np.inf), where=weights > 0
        )
        if count == self.wanted:
            return limits
        gap = (values[self.wanted] - values[self.wanted - 1]) * math.sqrt(self.corrections.form.mean_mass)
        return np.r_[limits, max(_RISK * gap, limits[weights > 0][-1])]

    def _converge(self, goal: float, pause: float, count: int) -> tuple[int, float]:
        """Until the lowest `count` pairs meet the goal, the gradient is below `pause`, or a step is over.

        Gives the iterations, and the least factor by which the residuals were too large, or 0 once they fit.
        """
        state, davidson, corrections = self.state, self.davidson, self.corrections
        bounds, iterations = partial(self._limits, goal=goal, count=count), 0
        record = math.inf
        idle = 0
        try:
            while (window := davidson.window(bounds)) is not None:
                values, believed = davidson.ritz.values, self._believed()
                limits = bounds(values)
                davidson.deflates = (
                    corrections.form.pencil.b is None and limits.min() < _DEFLATED_BELOW * -values[0]
                )
                # Pairs that have not had their turn are as far off as the run is.
                known = np.where(
                    davidson.norms[:count] < np.inf,
                    davidson.norms[:count] / limits,
                    state.point.residual_norm / goal,
                )
                distance = float(np.exp(np.log(np.maximum(known, 1.0)).mean()))
                is_paused = believed <= (pause if iterations > self.wanted else 0.0) or (
                    believed <= goal and count == self.wanted
                )
                if distance < _PROGRESS ** (1 / count) * record:
                    record, idle = distance, 0
                idle += believed < _NEAR_FLOOR * self.stopping.floor()
                if (
                    is_paused
                    or idle > _IDLE + count // davidson.width
                    or iterations == _ITERATIONS + _ITERATIONS_PER_PAIR * self.wanted
                ):
                    davidson.basis.give_back(window.residuals)
                    break
                state.progress.inner = float(window.norms.max())
                davidson.expand(window, corrections(window, limits, distance))
                iterations += 1
        except Halt:
            # The loop halts again, once it has what was gained.
            if not iterations or count > self.wanted:
                raise
        finally:
            products = (davidson.basis.columns_applied + corrections.columns_applied) / self.wanted
            state.point.products += math.ceil(products) - math.ceil(self._products)
            self._products = products
        return iterations, 0.0 if window is None else record

    def _move_to_ritz_vectors(self, iterations: int) -> Move:
        corrections, values = self.corrections, self.davidson.ritz.values
        vectors = self.davidson.lowest(self.panels.new(self.wanted))
        move = self._move(vectors, iterations, corrections.solver, corrections.preconditioning.name)
        weights, gaps = (
            self.problem.weights(values[: self.wanted]),
            values[self.wanted :] - values[self.wanted - 1],
        )
        if (gaps := gaps[gaps > _CLUSTER * (values[-1] - values[0]) / len(values)]).size:
            move.stiffness = float(gaps[0] * weights[weights > 0].min() * corrections.form.mean_mass)
        return move

    def _move(self, vectors: Array, iterations: int, solver: str, preconditioner: str | None) -> Move:
        state = self.state
        self.problem.lift(vectors, state.point.blocks, state.trial.blocks)
        if not state.try_point():
            raise Breakdown
        with state.space.borrow(1) as (step,):
            length = math.sqrt(state.space.combine(step, 1.0, state.trial.x, -1.0, state.point.x))
        return Move("subspace", 1.0, length, iterations, solver, preconditioner)

    def _search(self) -> Move | None:
        """For a lower eigenvalue than those of the point: noise converges to the lowest one that it lacks."""
        move = self._solve_whole() if self._is_whole else self._search_from_noise()
        if move is None or not self._is_lower():
            return None
        move.direction = "negative curvature"
        return move

    def _is_lower(self) -> bool:
        state = self.state
        noise = (2 * state.point.residual_norm + self.stopping.floor()) * state.length
        return state.point.cost - state.trial.cost > noise

    def _search_from_noise(self) -> Move:
        self.davidson.start(self.state.point.blocks[self.problem.variable], spare_panels=1)
        goal, iterations = max(self.stopping.target(), self.stopping.floor()), 0
        self._is_started, self._is_generic = True, False
        least, stalls = math.inf, 0
        for _ in range(self.options.max_iterations + 1):
            done, distance = self._converge(goal, 0.0, self.wanted + 1)
            iterations += done
            move = self._move_to_ritz_vectors(iterations)
            if not distance or (stalls and self._is_lower()):
                return move
            least, stalls = (distance, 0) if distance < _PROGRESS * least else (least, stalls + 1)
            if stalls > _SEARCH_STALLS:
                raise Breakdown
        raise Halt(Status.MAX_ITERATIONS, UNFINISHED)
