"""The norm in which the radius bounds a step.

With a constraint xᴴBx = 1, a step of B-norm 1 turns x by 45°, whatever the mesh or B's condition. Its
Euclidean length says nothing of the kind.
"""

from __future__ import annotations

import math

import numpy as np

from ...linear.krylov import Operator, Vector
from ...runtime.operators import held
from ..state import State

# A step along which a semidefinite B vanishes is still bounded, at this many times the point's length.
_MASSLESS = 1e6


class StepNorm:
    def __init__(self, state: State) -> None:
        self.state = state
        self._masses = [None if f.B is None else held(f.B, state.binding) for f in state.manifolds]
        self.metric: Operator | None = self._apply if any(self._masses) else None

    @property
    def unit(self) -> float:
        """The point's own norm."""
        state = self.state
        if self.metric is None:
            return state.length
        pairs = zip(state.manifolds, state.point.blocks, strict=True)
        return math.hypot(*(f.length_scale(x) if f.B is None else math.sqrt(f.cols) for f, x in pairs))

    def _apply(self, v: Vector, out: Vector) -> float:
        state = self.state
        for mass, source, target in zip(self._masses, *map(state.layout.blocks, (v, out)), strict=True):
            if mass is None:
                np.copyto(target, source)
            else:
                mass.apply(source, target)
        return max(state.space.dot(v, out), state.space.dot(v, v) / (_MASSLESS * state.length) ** 2)
