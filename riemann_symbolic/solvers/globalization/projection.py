"""Variable projection: at a trial point, the Euclidean variables take a Newton step of their own.

When part of a pose graph swings about a joint, its rotations follow geodesics, but its positions follow
tangents of arcs. That error alone makes the model poor, and the next Hessian indefinite. This removes it.
"""

from __future__ import annotations

import numpy as np

from ...preconditioning.control import Preconditioning
from .. import tuning
from ..state import State


class Projection:
    def __init__(self, state: State, preconditioning: Preconditioning) -> None:
        self.state, self._preconditioning = state, preconditioning
        self._is_wanted = False

    def improve(self, noise: float, fell_short: bool) -> float:
        """Gives how much it has lowered the cost of the trial point. It tries for no gain below `noise`."""
        # It begins at a step that fell short of the model's decrease, or at an indefinite Hessian.
        self._is_wanted |= fell_short or self._preconditioning.is_modified
        if not (
            self._is_wanted and self._preconditioning.has_flat_block and tuning.paths.variable_projection
        ):
            return 0.0
        state, trial, cost = self.state, self.state.trial, self.state.trial.cost
        with state.space.borrow(2) as (step, before):
            is_solved = self._preconditioning.solve_flat_block(trial.field, step)
            if not (is_solved and state.space.dot(trial.field, step) > 2 * noise):
                return 0.0
            np.copyto(before, trial.x)
            state.space.combine(trial.x, 1.0, before, -1.0, step)
            if state.try_point() and trial.cost < cost:
                return cost - trial.cost
            np.copyto(trial.x, before)
        state.try_point()
        self._is_wanted = False
        return 0.0
