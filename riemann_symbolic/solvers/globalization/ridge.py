"""A vanishing pull towards the origin, for a random start in flat space.

Where rows are solved one by one, as the factors of a completion are, a few of them can grow without bound to
fit what the others have not yet found. Adding ½ρ‖x‖² to the cost prevents that. With ρ = ‖grad f‖/2‖x‖ the
sum has no critical point but those of the cost, and ρ about halves in each step. A start that the user chose
is left alone.
"""

from __future__ import annotations

from .. import tuning
from ..state import State
from ..verdict.rounding import LIMIT

# It ends after so many steps, or once the gradient has all but vanished. Convergence is then fast.
_MOST_STEPS = 40


class Ridge:
    def __init__(self, state: State, is_random_start: bool) -> None:
        is_flat = all(manifold.is_flat for manifold in state.manifolds)
        self.state, self._peak = state, 0.0
        self._steps_left = _MOST_STEPS if is_random_start and is_flat else 0

    def weight(self, is_wanted: bool) -> float:
        """ρ for the next step."""
        residual = self.state.point.residual_norm
        self._peak = max(self._peak, residual)
        if residual < LIMIT * self._peak:
            self._steps_left = 0
        if not (is_wanted and self._steps_left and tuning.paths.ridge):
            return 0.0
        self._steps_left -= 1
        return residual / (2 * self.state.length)
