"""Minimises one augmented Lagrangian after another, and keeps the books for all of them."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...native.blas import limited_blas
from ...preconditioning.handover import Handover
from ...results.result import Iterate, Setup, Status, Step
from ...runtime.constraints import Blocks, Constraints
from ...runtime.instance import Instance
from ...runtime.variables import Variables
from ..driver import Loop
from ..globalization.trust_region import TrustRegion
from ..options import Options
from ..progress import Progress
from ..scaling.start import fit_to_units
from ..state import Halt, Memory, Move, Snapshot, State
from ..verdict import rounding
from ..verdict.stopping import Stopping
from .kinks import AcrossKinks, Patience

# For a point: the gradient's norm below which the subproblem may be left. Zero asks for the whole test.
Allowance = Callable[[Blocks], float]
# A linear solve aims at these shares of the allowance and of the gradient, whichever is less.
_OF_ALLOWANCE, _OF_GRADIENT = 0.5, 0.1
# A preconditioner is out of date once a weight has grown by this factor.
_OTHER_WEIGHT = 5.0


class Ending(NamedTuple):
    x: list[np.ndarray]
    status: Status
    message: str
    residual_norm: float
    products: int
    # What was allowed at its last point.
    allowed: float


class CostScales(NamedTuple):
    """Of the cost alone: its gradient before projection, and its change over the point's length."""

    gradient: float
    sensitivity: float
    length: float


class _Inexact(Stopping):
    def __init__(self, state: State, tol: float | None, allowance: Allowance, own_scale: float) -> None:
        """`own_scale` is that of the cost's gradient without the penalty, or zero."""
        super().__init__(state, tol)
        self._own_scale = own_scale
        self._allowance, self._known = allowance, (-1, 0.0)
        self.anchor: Snapshot | None = None

    @property
    def allowed(self) -> float:
        if self._known[0] != self.state.visits:
            self._known = self.state.visits, self._allowance(self.state.point.blocks)
        return self._known[1]

    def inflation(self) -> float:
        return max(self.sensitivity() / self._own_scale, 1.0) if self._own_scale else 1.0

    def record(self, move: Move, previous_residual: float) -> None:
        if self.anchor is None:
            super().record(move, previous_residual)

    def is_converged(self) -> bool:
        if self.anchor is not None:
            return False
        # Without a step the same violation would be added to the multipliers again and again.
        is_enough = self.state.steps > 0 and self.state.point.residual_norm < self.allowed
        return is_enough or super().is_converged()

    def inner_target(self) -> float:
        enough = min(_OF_ALLOWANCE * self.allowed, _OF_GRADIENT * self.state.point.residual_norm)
        return max(super().inner_target(), enough)


class _Steps:
    """Also tells the test when a leap has left the point in no state to be judged."""

    def __init__(self, state: State, stopping: _Inexact, options: Options, patience: Patience | None) -> None:
        self.stopping = stopping
        self._steps = (
            TrustRegion(state, stopping, options, is_random_start=False)
            if patience is None
            else AcrossKinks(state, stopping, options, patience)
        )

    def advance(self) -> Move:
        move = self._steps.advance()
        self.stopping.anchor = self._steps.anchor if isinstance(self._steps, AcrossKinks) else None
        return move

    def leave_critical_point(self, has_moved: bool) -> Move | None:
        """Only under the whole test, but then whatever the start: an earlier one may have lost rank."""
        return None if self.stopping.allowed else self._steps.leave_critical_point(False)


class _Relay(Progress):
    """Passes a subproblem's activity on, but not its own count of steps or its cost."""

    def __init__(self, display: Progress) -> None:
        vars(self)["_display"] = display

    def __setattr__(self, name: str, value: object) -> None:
        setattr(vars(self)["_display"], name, value)


class Subproblems:
    def __init__(
        self,
        constraints: Constraints,
        variables: Variables,
        options: Options,
        rng: np.random.Generator,
        display: Progress,
    ) -> None:
        self.constraints, self.variables, self.options = constraints, variables, options
        self.rng, self.display, self.retractions = rng, display, variables.retractions(options.retraction)
        self.started = time.perf_counter()
        self.history: list[Step] = []
        self.setups: list[Setup] = []
        self.timings = defaultdict[str, float](float)
        self.evaluations = self.products = 0
        self.initial_residual, self._cost_scale = math.nan, 0.0
        self._zeros = np.zeros(len(constraints.is_inequality))
        self._instance: Instance | None = None
        self._limits = contextlib.ExitStack()
        self._patience = Patience() if constraints.is_inequality.any() else None
        # By the cost's sense, since a search for feasibility has quite another Hessian.
        self._handovers: dict[float, tuple[Handover, np.ndarray]] = {}

    def close(self) -> None:
        self._limits.close()

    @contextlib.contextmanager
    def _run(self, x: Blocks, sense: float, weights: np.ndarray, shifts: np.ndarray) -> Iterator[State]:
        is_first = self._instance is None
        self._instance = self.constraints.subproblem(sense, weights, shifts, self._instance)
        memory, limit = Memory.borrow(self._instance.pullback_binding), self.options.max_time
        left = None if limit is None else limit - (time.perf_counter() - self.started)
        state = State(self._instance, memory, self.retractions, self.rng, left, _Relay(self.display))
        state.layout.join(x, state.point.x)
        if is_first:
            # Also between the subproblems, where one norm would leave BLAS's threads spinning.
            self._limits.enter_context(limited_blas(keep_numpy_threads=state.binding.keeps_blas_threads))
        try:
            yield state
        finally:
            self.evaluations += state.evaluations
            self.products += state.products
            for phase, seconds in state.clock.read().items():
                self.timings[phase] += seconds
        memory.hand_back()

    @property
    def is_out_of_steps(self) -> bool:
        return len(self.history) >= self.options.max_iterations

    def random_point(self) -> list[np.ndarray]:
        x = [factor.random_point(self.rng) for factor in self.variables.factors]
        with self._run(x, 1.0, self._zeros, self._zeros) as state:
            fit_to_units(state)
            return state.layout.blocks(state.point.x.copy())

    def cost_scales(self, x: Blocks) -> CostScales:
        with self._run(x, 1.0, self._zeros, self._zeros) as state:
            if not state.begin():
                raise Halt(Status.NON_FINITE)
            sensitivity = rounding.sensitivity(state)
            if not any(block.any() for block in x):
                # At the origin a relative change is none.
                with state.space.borrow(2) as (move, image):
                    state.point.product(state.random_tangent(move), image)
                    sensitivity = float(np.linalg.norm(image)) * state.length
            self._cost_scale = max(state.point.ambient_norm, sensitivity)
            return CostScales(state.point.ambient_norm, sensitivity, state.length)

    def solve(
        self,
        x: Blocks,
        sense: float,
        weights: np.ndarray,
        shifts: np.ndarray,
        allowance: Allowance,
        last_step: float = math.inf,
    ) -> Ending:
        before, options = len(self.history), self.options
        options = dataclasses.replace(
            options,
            is_negated=False,
            callback=self._hear,
            max_iterations=int(min(options.max_iterations, last_step)) - before,
            # The user's are meant for the cost.
            tol=options.tol if sense else None,
            preconditioner=options.preconditioner if sense or options.preconditioner is None else "auto",
        )
        with self._run(x, sense, weights, shifts) as state:
            state.inherited = self._inherited(sense, weights)
            stopping = _Inexact(
                state,
                None if options.tol is None else float(options.tol),
                allowance,
                abs(sense) * self._cost_scale,
            )
            steps = _Steps(state, stopping, options, self._patience)
            result = Loop(state, stopping, steps, options).solve()
            if stopping.anchor is not None:
                state.return_to(stopping.anchor)
            # Factors that are held by another process would go on watching this run's clock.
            state.deadline = math.inf
            if state.preconditioning is not None and (handover := state.preconditioning.hand_over()):
                self._handovers[sense] = handover, weights
            state.preconditioning = None
            x, allowed = state.layout.blocks(state.point.x.copy()), stopping.allowed
            residual = state.reported_residual()
        self.setups += [dataclasses.replace(setup, step=setup.step + before) for setup in result.setups]
        if not before:
            self.initial_residual = result.initial_residual_norm
        return Ending(x, result.status, result.message, residual, result.nmatvec, allowed)

    def _inherited(self, sense: float, weights: np.ndarray) -> Handover | None:
        """Under other weights only the kind of preconditioner is still right, and is set up afresh."""
        if sense not in self._handovers:
            return None
        handover, earlier = self._handovers.pop(sense)
        return handover if np.all(weights < _OTHER_WEIGHT * earlier) else handover._replace(inverse=None)

    def _hear(self, iterate: Iterate) -> object:
        """Users see their own cost, and one count of steps."""
        fun = self.constraints.cost(self.variables.unwrap(iterate.x, "the point"))
        self.history.append(step := dataclasses.replace(iterate.step, fun=fun))
        self.display.show(len(self.history), fun, step.residual_norm)
        callback = self.options.callback
        return callback and callback(Iterate(iterate.x, fun, step.residual_norm, len(self.history), step))
