"""The norm in which the radius bounds a step.

With a constraint xᴴBx = 1, a step of B-norm 1 turns x by 45°, whatever the mesh or B's condition. Its
Euclidean length says nothing of the kind.
"""

from __future__ import annotations

import math

import numpy as np

from ...linear.krylov import Operator, Vector
from ...runtime.operators import held
from ..run import Run

# A step along which a semidefinite B vanishes is still bounded, at this many times the point's length.
_MASSLESS = 1e6


class StepNorm:
    def __init__(self, run: Run) -> None:
        self.run = run
        self._masses = [None if f.B is None else held(f.B, run.binding) for f in run.factors]
        self.metric: Operator | None = self._apply if any(self._masses) else None

    @property
    def unit(self) -> float:
        """The point's own norm."""
        run = self.run
        if self.metric is None:
            return run.length
        pairs = zip(run.factors, run.point.blocks, strict=True)
        return math.hypot(*(f.length_scale(x) if f.B is None else math.sqrt(f.cols) for f, x in pairs))

    def _apply(self, v: Vector, out: Vector) -> float:
        run = self.run
        for mass, source, target in zip(self._masses, *map(run.layout.blocks, (v, out)), strict=True):
            if mass is None:
                np.copyto(target, source)
            else:
                mass.apply(source, target)
        return max(run.space.dot(v, out), run.space.dot(v, v) / (_MASSLESS * run.length) ** 2)
