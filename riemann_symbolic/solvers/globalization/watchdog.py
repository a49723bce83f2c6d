"""The watchdog technique (Chamberlain, Powell, Lemaréchal and Pedersen, 1982).

Where every monotone step is short, as in a curved valley or among many kinks, a few whole Newton steps may
cut across. They are kept as one step if they end at a better point, and are otherwise forgotten.
"""

from __future__ import annotations

from collections.abc import Callable

from .. import tuning
from ..state import State

# It is tried after this many poor steps, for this many whole ones. A failure doubles the wait.
_PATIENCE, _HORIZON = 3, 32


class Watchdog:
    """It may outlast a subproblem, since whole steps suit a problem or do not."""

    def __init__(self) -> None:
        self.poor_steps, self._patience = 0, _PATIENCE

    @property
    def is_due(self) -> bool:
        return self.poor_steps >= self._patience and tuning.paths.watchdog

    def succeeds(self, state: State, whole_step: Callable[[], bool], is_better: Callable[[], bool]) -> bool:
        """Both functions are about the trial point. The present point is the same afterwards."""
        origin, self.poor_steps, found = state.snapshot(), 0, None
        try:
            for _ in range(_HORIZON):
                if not whole_step():
                    break
                if is_better():
                    found = state.trial.x.copy()
                    break
                state.accept()
        finally:
            state.return_to(origin)
        if found is None:
            self._patience = max(_PATIENCE, 2 * self._patience)
            return False
        self._patience, state.trial.x[:] = 1, found
        return state.try_point()
