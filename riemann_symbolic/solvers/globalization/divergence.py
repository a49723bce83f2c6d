"""Tells a run that is on its way to infinity, or to the boundary of its manifold."""

from __future__ import annotations

from ..state import Move, State
from ..verdict.rounding import FLOOR

# A step may be one of a divergent run if it is this share of the point and leaves this share of the residual.
_LONG_STEP, _SLIGHT_GAIN = 1e-2, 1e-3
# So many such steps outwards are a flight, until half as many others have followed the last.
_FLIGHT = 8
# A field that decays at infinity would soon underflow from this size. By then x has grown by this factor.
_DECAYED, _FAR = 1e-100, 1e30


class Divergence:
    def __init__(self, state: State) -> None:
        self.state, self._length, self._outwards, self._since = state, 0.0, 0, 0

    @property
    def is_in_flight(self) -> bool:
        """Far out, a slope can sink into rounding, and the way to infinity then looks like a symmetry."""
        return self._outwards >= _FLIGHT and self._since <= 1

    def has_escaped(self, move: Move, previous_residual: float) -> bool:
        """After each step."""
        state, residual = self.state, self.state.point.residual_norm
        has_grown, self._length = state.length > (1 + _LONG_STEP) * self._length, state.length
        self._outwards, self._since = self._outwards + has_grown, 0 if has_grown else self._since + 1
        if self._since >= _FLIGHT / 2:
            self._outwards = 0
        if state.is_bounded and has_grown and FLOOR * state.length > state.start_size:
            # Only a singular mass matrix allows that.
            return True
        if not state.start or residual <= _SLIGHT_GAIN * previous_residual:
            self._outwards = 0
            return False
        # The length of a product says nothing about any one of its variables.
        if len(state.manifolds) == 1 and move.step_norm <= _LONG_STEP * state.length:
            return False
        for k, start in state.start.items():
            manifold, x = state.manifolds[k], state.point.blocks[k]
            has_decayed = residual < _DECAYED and manifold.span.max(abs(x)) > _FAR * manifold.span.max(
                abs(start)
            )
            if has_decayed or manifold.has_escaped(x, start):
                return True
        return False
