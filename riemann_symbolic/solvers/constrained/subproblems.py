"""Minimises one augmented Lagrangian after another."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from ...native.blas import limited_blas
from ...preconditioning.handover import Handover
from ...results.result import Status
from ...runtime.constraints import Blocks, Constraints
from ...runtime.instance import Instance
from ...runtime.variables import Variables
from ..globalization.trust_region import TrustRegion
from ..globalization.watchdog import Watchdog
from ..iteration import Iteration
from ..monitor import Halt, Monitor
from ..options import Options
from ..scaling.start import fit_to_units
from ..state import Memory, Move, State
from ..verdict import rounding
from ..verdict.tolerance import Tolerance
from .kinks import AcrossKinks

Answer = TypeVar("Answer")
# Takes steps on the way to its answer.
Steps: TypeAlias = Generator[Move, None, Answer]
# For a point: the gradient's norm below which the subproblem may be left. Zero asks for the whole test.
Allowance = Callable[[Blocks], float]
# A linear solve aims at these shares of the allowance and of the gradient, whichever is less.
_OF_ALLOWANCE, _OF_GRADIENT = 0.5, 0.1
# A preconditioner is out of date once a weight has grown by this factor.
_OTHER_WEIGHT = 5.0


class Ending(NamedTuple):
    x: list[np.ndarray]
    status: Status
    message: str | None
    residual_norm: float
    products: int
    # What was allowed at its last point.
    allowed: float


class CostScales(NamedTuple):
    """Of the cost alone: its gradient before projection, and its change over the point's length."""

    gradient: float
    sensitivity: float
    length: float


class _Inexact(Tolerance):
    def __init__(self, state: State, tol: float | None, allowance: Allowance) -> None:
        super().__init__(state, tol)
        self._allowance, self._known = allowance, (-1, 0.0)

    @property
    def allowed(self) -> float:
        if self._known[0] != self.state.visits:
            self._known = self.state.visits, self._allowance(self.state.point.blocks)
        return self._known[1]

    def suffices(self) -> bool:
        # Without a step the same violation would be added to the multipliers again and again.
        if not (self.state.point.residual_norm < self.allowed):
            return bool(self.allowed) and self.is_met()
        return self.state.steps > 0 or self.is_met()

    def inner_target(self) -> float:
        enough = min(_OF_ALLOWANCE * self.allowed, _OF_GRADIENT * self.state.point.residual_norm)
        return max(super().inner_target(), enough)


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
        self._instance: Instance | None = None
        self._watchdog = Watchdog() if constraints.is_inequality.any() else None
        # By the cost's sense, since a search for feasibility has quite another Hessian.
        self._handovers: dict[float, tuple[Handover, np.ndarray]] = {}

    @contextlib.contextmanager
    def _run(self, x: Blocks, sense: float, weights: np.ndarray, shifts: np.ndarray) -> Iterator[State]:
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

    def random_point(self) -> list[np.ndarray]:
        x = [factor.random_point(self.rng) for factor in self.variables.factors]
        with self._run(x, 1.0, self._zeros, self._zeros) as state:
            fit_to_units(state)
            return state.layout.blocks(state.point.x.copy())

    def cost_scales(self, x: Blocks) -> CostScales:
        with self._run(x, 1.0, self._zeros, self._zeros) as state:
            state.begin()
            sensitivity = rounding.sensitivity(state)
            if not any(block.any() for block in x):
                # At the origin a relative change is none.
                with state.space.borrow(2) as (move, image):
                    state.point.product(state.random_tangent(move), image)
                    sensitivity = float(np.linalg.norm(image)) * state.length
            return CostScales(state.point.ambient_norm, sensitivity, state.length)

    def solve(
        self,
        x: Blocks,
        sense: float,
        weights: np.ndarray,
        shifts: np.ndarray,
        allowance: Allowance,
        last_step: float = math.inf,
    ) -> Steps[Ending]:
        monitor, options = self.monitor, self.options
        if not sense:
            # The user's are meant for the cost.
            choice = None if options.preconditioner is None else "auto"
            options = dataclasses.replace(options, tol=None, preconditioner=choice)
        with self._run(x, sense, weights, shifts) as state:
            state.inherited = self._inherited(sense, weights)
            tolerance = _Inexact(state, options.tol, allowance)
            stepper = (
                TrustRegion(state, tolerance, options, is_random_start=False)
                if self._watchdog is None
                else AcrossKinks(state, tolerance, options, self._watchdog)
            )
            monitor.max_iterations, status, message = (
                min(options.max_iterations, last_step),
                Status.CONVERGED,
                None,
            )
            try:
                state.begin()
                if not monitor.history:
                    monitor.initial_residual = state.point.residual_norm
                yield from Iteration(state, tolerance, stepper, options).steps()
            except Halt as halt:
                status, message = halt.status, halt.message
            except KeyboardInterrupt:
                status = Status.INTERRUPTED
            finally:
                monitor.max_iterations = options.max_iterations
            if state.preconditioning is not None and (handover := state.preconditioning.hand_over()):
                self._handovers[sense] = handover, weights
            state.preconditioning = None
            x = state.layout.blocks(state.point.x.copy())
            return Ending(x, status, message, state.point.residual_norm, state.products, tolerance.allowed)

    def _inherited(self, sense: float, weights: np.ndarray) -> Handover | None:
        """Under other weights only the kind of preconditioner is still right, and is set up afresh."""
        if sense not in self._handovers:
            return None
        handover, earlier = self._handovers.pop(sense)
        return handover if np.all(weights < _OTHER_WEIGHT * earlier) else handover._replace(inverse=None)
