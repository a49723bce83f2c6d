"""How far the model is trusted."""

from __future__ import annotations

from ...linear.cg import Descent
from ..directions.norm import StepNorm
from ..state import State
from .acceptance import GOOD, POOR, Accepted

# The next radius, as a multiple of a poor step, of a shortened but fair one, and of a good one at the radius.
_SHRINK, _RETRY, _GROW = 0.5, 1.5, 2.5
# As multiples of the point's length: a compact manifold's diameter, and the most at the edge of the domain.
_DIAMETER, _LONGEST_WHEN_BLOCKED = 2.0, 1e3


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
        state, (alpha, ratio, is_blocked) = self.state, accepted
        length = descent.reach or descent.length
        if (alpha < 1 or ratio < POOR) and not is_blocked:
            self._length = alpha * length * (_SHRINK if ratio < POOR else _RETRY)
        elif (ratio > GOOD or is_blocked) and descent.ending in ("boundary", "negative curvature"):
            self._length = _GROW * length
            if state.is_bounded or is_blocked:
                longest = _DIAMETER if state.is_bounded else _LONGEST_WHEN_BLOCKED
                self._length = min(self._length, longest * self.norm.unit)
