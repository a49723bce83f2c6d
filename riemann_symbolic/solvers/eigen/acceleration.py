"""Improves each Newton step by minimising over the new point, its gradient and the last few steps."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...compiler.analysis.restrict import Restriction
from ...linear.basis import Breakdown
from ...manifolds.frames import Frames
from ...native.spans import total_of
from ...results.result import Result
from ...runtime.instance import Instance
from ..driver import Stepper
from ..state import Move, State
from ..verdict.rounding import EPSILON
from .restricted import Restricted

# Of a restricted problem: from a start, to a tolerance, in so many steps.
Solver = Callable[[Instance, object, float, int], Result]
# The earlier steps that are kept.
_MEMORY = 2
# The restricted problem is solved until this share of its gradient is left, or for so many steps.
_ACCURACY, _STEPS = 0.03, 10
# What that costs, in products and in the interpreter's work. A Newton step must have cost more.
_LEAST_PRODUCTS, _LEAST_WORK = 8, 1.5e7
# Its minimum is taken if it adds this share to the step's gain, and more than rounding could.
_WORTHWHILE, _COST_NOISE = 0.01, 1e4 * EPSILON


def restriction_for(state: State) -> Restriction | None:
    """In flat space conjugate gradients already search such a basis, so only frames gain."""
    if state.layout.shapes[0][1] == 1 and state.binding.program.linear_gradients:
        # Nor does one eigenvector, whose Newton steps are nearly those of Rayleigh quotient iteration.
        return None
    scales, pairs = (
        state.binding.program.derivation.scales,
        zip(state.variables.nodes, state.manifolds, strict=True),
    )
    for x, manifold in pairs:
        if scales.is_short(x.rows):
            if manifold.B is not None or not manifold.has_ambient_metric:
                return None
        elif not (
            isinstance(manifold, Frames) and total_of(manifold.rows) > 4 * (3 + _MEMORY) * manifold.cols
        ):
            return None
    return state.binding.program.derivation.restriction


class Accelerated:
    def __init__(self, state: State, newton: Stepper, restriction: Restriction, solve: Solver) -> None:
        self.state, self._newton, self._restriction, self._solve = state, newton, restriction, solve
        self._steps: list[np.ndarray] = []
        self._has_failed = False

    @cached_property
    def _restricted(self) -> Restricted:
        return Restricted(self.state, self._restriction)

    def leave_critical_point(self, has_moved: bool) -> Move | None:
        return self._newton.leave_critical_point(has_moved)

    def advance(self) -> Move:
        state, move = self.state, self._newton.advance()
        if (
            self._has_failed
            or move.inner_iterations < _LEAST_PRODUCTS + _LEAST_WORK / state.binding.product_work
        ):
            return move
        step = self._steps.pop() if len(self._steps) > _MEMORY else state.space.take()
        self._steps.insert(0, step)
        state.space.combine(step, 1.0, state.trial.x, -1.0, state.point.x)
        try:
            with state.clock("subspace"):
                if self._improve():
                    move.direction, move.step_length = "subspace", 1.0
                    move.step_norm = state.space.combine(step, 1.0, state.trial.x, -1.0, state.point.x) ** 0.5
        except Breakdown:
            self._has_failed = True
        return move

    def _improve(self) -> bool:
        """Gives whether the trial point was replaced."""
        state, trial = self.state, self.state.trial
        gain, noise = (
            state.point.cost - trial.cost,
            _COST_NOISE * (abs(trial.cost) + trial.ambient_norm * state.length),
        )
        if not gain > noise:
            return False
        directions = [state.layout.blocks(vector) for vector in (*self._steps, trial.field)]
        instance, blocks = self._restricted.on(trial.blocks, directions)
        start = instance.at(blocks)
        if not np.isfinite(start.cost + start.residual_norm):
            return False
        found = self._solve(
            instance, instance.variables.wrap(blocks), _ACCURACY * start.residual_norm, _STEPS
        )
        if not start.cost - found.fun > max(_WORTHWHILE * gain, noise):
            return False
        with state.space.borrow(1) as (newton,):
            newton[:], cost = trial.x, trial.cost
            self._restricted.lift(instance.variables.unwrap(found.x, "the minimum"), trial.blocks)
            if state.try_point() and trial.cost < cost:
                return True
            trial.x[:] = newton
        state.try_point()
        return False
