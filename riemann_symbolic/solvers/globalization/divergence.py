"""Tells a run that is on its way to infinity, or to the boundary of its manifold."""

from __future__ import annotations

from ..state import Move, State

# A step may be one of a divergent run if it is this share of the point and leaves this share of the residual.
_LONG_STEP, _SLIGHT_GAIN = 1e-2, 1e-3
# A field that decays at infinity would soon underflow from this size. By then x has grown by this factor.
_DECAYED, _FAR = 1e-100, 1e30


def is_diverging(state: State, move: Move, previous_residual: float) -> bool:
    residual = state.point.residual_norm
    if not state.start or residual <= _SLIGHT_GAIN * previous_residual:
        return False
    # The length of a product says nothing about any one of its variables.
    if len(state.manifolds) == 1 and move.step_norm <= _LONG_STEP * state.length:
        return False
    for k, start in state.start.items():
        manifold, x = state.manifolds[k], state.point.blocks[k]
        has_decayed = residual < _DECAYED and manifold.span.max(abs(x)) > _FAR * manifold.span.max(abs(start))
        if has_decayed or manifold.has_escaped(x, start):
            return True
    return False
