"""Minimises one augmented Lagrangian after another."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from ...native.blas import limited_blas
from ...preconditioning.warm_start import WarmStart
from ...results.result import Status
from ...runtime.constraints import Blocks, Constraints
from ...runtime.instance import Instance
from ...runtime.lagrangian import without_penalty
from ...runtime.point import Point
from ...runtime.variables import Variables
from ..globalization.saddles import Saddles
from ..globalization.trust_region import TrustRegion
from ..globalization.watchdog import Watchdog
from ..iteration import Iteration
from ..monitor import Halt, Monitor
from ..options import Options
from ..scaling.start import fit_to_units
from ..state import Memory, Move, State
from ..verdict import rounding
from ..verdict.judge import Judge, prefers_modes
from ..verdict.noise import SIGNIFICANT
from ..verdict.tolerance import Tolerance
from ..verdict.verdict import SOLVED, Verdict
from .kinks import AcrossKinks
from .parameters import INEXACT
from .scaling import are_alike

Answer = TypeVar("Answer")
# Takes steps on the way to its answer.
Steps: TypeAlias = Generator[Move, None, Answer]
# For a point: the gradient's norm below which the subproblem may be left. Zero asks for the whole test.
Goal = Callable[[Blocks], float]
# A linear solve aims at this share of the goal, if that asks for more than an inexact one.
_OF_GOAL = 0.5


class Ending(NamedTuple):
    x: list[np.ndarray]
    status: Status
    message: str | None
    residual_norm: float
    products: int
    # At its last point.
    goal: float


class CostScales(NamedTuple):
    """Of the cost alone: its gradient before projection, and its change over the point's length."""

    gradient: float
    sensitivity: float
    length: float


class _Inexact(Tolerance):
    def __init__(self, state: State, tol: float | None, goal: Goal) -> None:
        super().__init__(state, tol)
        self._goal, self._known = goal, (-1, 0.0)
        # Relative to the point, if the last step was Newton's whole one.
        self.last_correction = math.inf

    @property
    def goal(self) -> float:
        if self._known[0] != self.state.visits:
            self._known = self.state.visits, self._goal(self.state.point.blocks)
        return self._known[1]

    def is_met(self) -> bool:
        # Without a step the same violation would be added to the multipliers again and again.
        needs_step = self.state.steps == 0 and self.goal > 0 and self.state.point.residual_norm > 0
        return not needs_step and super().is_met()

    def update(self, move: Move, previous_residual: float) -> None:
        super().update(move, previous_residual)
        is_whole = move.direction == "newton" and move.step_length == 1
        self.last_correction = move.step_norm / self.state.length if is_whole else math.inf

    def is_one_step_away(self) -> bool:
        """Only the last subproblem needs the judge's deep solve."""
        return not self.goal and super().is_one_step_away()

    def suffices(self) -> bool:
        is_below = self.state.steps > 0 and self.state.point.residual_norm < self.goal
        return is_below or (self.goal > 0 and self.is_met())

    def inner_target(self) -> float:
        enough = min(_OF_GOAL * self.goal, INEXACT * self.state.point.residual_norm)
        return max(super().inner_target(), enough)


class _WithScale(Iteration):
    """For large problems whose manifolds give every variable a scale.

    Low-rank programmes have singular solutions, along which a deep solve only follows the penalty's rounding
    errors. So a whole Newton step that was negligible, and met the tolerance, stands for the correction.
    """

    _tolerance: _Inexact

    def _judge(self, has_stalled: bool) -> Verdict:
        tolerance = self._tolerance
        if SIGNIFICANT * tolerance.last_correction > rounding.LIMIT or not tolerance.is_met():
            return super()._judge(has_stalled)
        return Judge(self.state, tolerance, self._stepper.equation, True).on_manifold(SOLVED)

    def _last_step(self, verdict: Verdict) -> Move | None:
        return None


class _LastingSaddles(Saddles):
    @property
    def is_generic(self) -> bool:
        return self._is_generic


class Subproblems:
    state: State

    def __init__(
        self,
        constraints: Constraints,
        variables: Variables,
        options: Options,
        rng: np.random.Generator,
        monitor: Monitor,
        resources: contextlib.ExitStack,
    ) -> None:
        self.constraints, self.variables, self.options = constraints, variables, options
        self.rng, self.monitor, self.retractions = rng, monitor, variables.retractions(options.retraction)
        self._zeros, self._resources = np.zeros(len(constraints.is_inequality)), resources
        self.sense = -1.0 if options.is_negated else 1.0
        # Whether the run began at a random point, or has been perturbed. It then cannot be held at a saddle.
        self._is_generic = False
        self.has_offsets = any(manifold.is_flat for manifold in variables.factors)
        self._instance: Instance | None = None
        self._watchdog = Watchdog() if constraints.is_inequality.any() else None
        # By the cost's sense, since a search for feasibility has quite another Hessian.
        self._warm_starts: dict[float, tuple[WarmStart, np.ndarray]] = {}

    @contextlib.contextmanager
    def at(self, x: Blocks, sense: float, weights: np.ndarray, shifts: np.ndarray) -> Iterator[State]:
        """A state that has not begun."""
        is_first = self._instance is None
        self._instance = self.constraints.subproblem(sense, weights, shifts, self._instance)
        memory = Memory.borrow(self._instance.pullback_binding)
        self.state = state = State(self._instance, memory, self.retractions, self.rng, self.monitor)
        state.layout.join(x, state.point.x)
        if is_first:
            # Also between the subproblems, where one norm would leave BLAS's threads spinning.
            self._resources.enter_context(limited_blas(keep_numpy_threads=state.binding.keeps_blas_threads))
        try:
            yield state
        finally:
            state.close()
            del self.state
        memory.hand_back()

    @contextlib.contextmanager
    def lagrangian(self, x: Blocks, multipliers: np.ndarray) -> Iterator[State]:
        """Its field and its products are those of the Lagrangian."""
        with self.at(x, self.sense, *without_penalty(multipliers)) as state:
            state.begin()
            yield state

    def random_point(self) -> list[np.ndarray]:
        x, self._is_generic = [factor.random_point(self.rng) for factor in self.variables.factors], True
        with self.at(x, 1.0, self._zeros, self._zeros) as state:
            fit_to_units(state)
            return state.layout.blocks(state.point.x.copy())

    def cost_scales(self, x: Blocks) -> CostScales:
        with self.at(x, 1.0, self._zeros, self._zeros) as state:
            state.begin()
            sensitivity = rounding.sensitivity(state)
            if not any(block.any() for block in x):
                # At the origin a relative change is none.
                with state.space.borrow(2) as (move, image):
                    state.point.product(state.random_tangent(move), image)
                    sensitivity = float(np.linalg.norm(image)) * state.length
            return CostScales(state.point.ambient_norm, sensitivity, state.length)

    def cost_curvature(self, x: Blocks, direction: np.ndarray) -> float:
        """It has a point of its own, so it may be asked while a state is in use."""
        point = Point(
            self.constraints.subproblem(1.0, self._zeros, self._zeros, self._instance).pullback_binding
        )
        point.layout.join(x, point.x)
        point.evaluate()
        return point.product(direction, np.empty_like(direction))

    def solve(
        self,
        x: Blocks,
        sense: float,
        weights: np.ndarray,
        shifts: np.ndarray,
        goal: Goal,
        last_step: float = math.inf,
    ) -> Steps[Ending]:
        monitor, options = self.monitor, self.options
        if not sense:
            # The user's are meant for the cost.
            choice = None if options.preconditioner is None else "auto"
            options = dataclasses.replace(options, tol=None, preconditioner=choice)
        with self.at(x, sense, weights, shifts) as state:
            state.inherited = self._inherited(sense, weights)
            tolerance = _Inexact(state, options.tol, goal)
            stepper = (
                TrustRegion(state, tolerance, options, is_random_start=False)
                if self._watchdog is None
                else AcrossKinks(state, tolerance, options, self._watchdog)
            )
            # A bound can undo what was random.
            is_generic = self._is_generic and self._watchdog is None
            stepper.saddles = saddles = _LastingSaddles(state, tolerance, stepper.quadratic, is_generic)
            monitor.max_iterations, status, message = (
                min(options.max_iterations, last_step),
                Status.CONVERGED,
                None,
            )
            try:
                state.begin()
                if not monitor.history:
                    monitor.initial_residual = state.point.residual_norm
                has_scale = not (self.has_offsets or prefers_modes(state.layout))
                yield from (_WithScale if has_scale else Iteration)(
                    state, tolerance, stepper, options
                ).steps()
            except Halt as halt:
                status, message = halt.status, halt.message
            except KeyboardInterrupt:
                status = Status.INTERRUPTED
            finally:
                monitor.max_iterations = options.max_iterations
            self._is_generic |= saddles.is_generic
            if state.preconditioning is not None and (warm_start := state.preconditioning.warm_start()):
                self._warm_starts[sense] = warm_start, weights
            state.preconditioning = None
            x = state.layout.blocks(state.point.x.copy())
            return Ending(x, status, message, state.point.residual_norm, state.products, tolerance.goal)

    def _inherited(self, sense: float, weights: np.ndarray) -> WarmStart | None:
        """Under other weights only the kind of preconditioner is still right, and is set up afresh."""
        if sense not in self._warm_starts:
            return None
        warm_start, earlier = self._warm_starts.pop(sense)
        is_current = np.all((weights <= earlier) | are_alike(weights, earlier))
        return warm_start if is_current else warm_start._replace(inverse=None)
