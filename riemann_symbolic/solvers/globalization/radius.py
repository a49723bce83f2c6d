"""How far the model is trusted."""

from __future__ import annotations

from ...linear.cg import Descent
from .. import tuning
from ..directions.norm import StepNorm
from ..state import State
from .acceptance import GOOD, POOR, Accepted

# The next radius is the step taken, times or over this. Nocedal and Wright's Algorithm 4.1 grows it so.
_FACTOR = 2.0
# At the edge of the cost's domain it grows up to this multiple of the point's length.
_LONGEST_WHEN_BLOCKED = 1e3


class Radius:
    def __init__(self, state: State, norm: StepNorm) -> None:
        self.state, self.norm = state, norm
        self._length: float | None = None

    @property
    def length(self) -> float:
        if self._length is None:
            self._length = self.norm.unit
        return self._length

    def restart(self, length: float) -> None:
        """From a Euclidean length."""
        self._length = length * (self.norm.unit / self.state.length)

    def cover(self, length: float) -> None:
        """After a good step of this Euclidean length, which the radius did not bound."""
        self._length = max(self.length, length * (self.norm.unit / self.state.length))

    def update(self, descent: Descent, accepted: Accepted) -> None:
        """At the edge of the cost's domain the radius grows: only Newton's own direction respects it."""
        alpha, ratio, is_blocked = accepted
        is_blocked = is_blocked and tuning.paths.growth_when_blocked
        length = descent.reach or descent.length
        if (alpha < 1 or ratio < POOR) and not is_blocked:
            self._length = alpha * length * (1 / _FACTOR if ratio < POOR else _FACTOR)
        elif (ratio > GOOD or is_blocked) and descent.ending in ("boundary", "negative curvature"):
            self._length = _FACTOR * length
            if is_blocked:
                self._length = min(self._length, _LONGEST_WHEN_BLOCKED * self.norm.unit)
