"""Whether a point is near a critical one, by the solvers' own judge."""

from __future__ import annotations

import numpy as np

from ..linear.krylov import Vector
from ..runtime.instance import Instance
from ..solvers.directions.newton_krylov import Directions
from ..solvers.monitor import Monitor
from ..solvers.options import Options
from ..solvers.state import Memory, State
from ..solvers.verdict.judge import Judge
from ..solvers.verdict.tolerance import Tolerance

# A point is critical if Newton's step changes no entry by more than this share.
NEAR = 1e-3
# A zero has no size to compare with. An entry is taken for one if it is below this share of the largest, or
# of 1, and its correction shrinks with it when it is divided by the second number.
_ZERO, _SHRINK = 1e-5, 64


def state_at(instance: Instance, x: Vector) -> State:
    binding, retractions = instance.binding, instance.variables.retractions(None)
    state = State(instance, Memory(binding), retractions, np.random.default_rng(0), Monitor(binding.ranks))
    state.point.x[...] = x
    state.begin()
    return state


def _correction(instance: Instance, x: Vector) -> tuple[Vector, Vector] | None:
    state = state_at(instance, x)
    directions = Directions(state, Options(minimizes=False))
    return Judge(state, Tolerance(state, None), directions, minimizes=False).correction()


def is_critical(instance: Instance, x: Vector) -> bool:
    if (found := _correction(instance, x)) is None:
        return False
    step, scales = found
    if not (is_far := ~(np.abs(step) <= NEAR * scales)).any():
        return True
    layout = instance.binding.layout
    is_flat = np.repeat([manifold.is_flat for manifold in instance.variables.factors], np.diff(layout.starts))
    is_small = (
        is_flat & (np.abs(x) <= _ZERO * max(np.abs(x).max(), 1.0)) & (np.abs(step) <= 2 * np.abs(x).max())
    )
    if (is_far & ~is_small).any() or (
        nearer := _correction(instance, np.where(is_far, x / _SHRINK, x))
    ) is None:
        return False
    return bool(np.linalg.norm((_SHRINK * nearer[0] - step)[is_far]) < np.linalg.norm(step[is_far]) / 2)
