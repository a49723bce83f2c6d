"""Sets a dear preconditioner aside while solves do as well without it."""

from __future__ import annotations

from .work import WorkCount

# A preconditioned solve of this many iterations invites a pause.
_DISAPPOINTING = 15
# A pause ends when a solve gains less per work than this share of the last preconditioned one.
_WORSE = 0.25


class Pausing:
    def __init__(self, work: WorkCount) -> None:
        self._work = work
        # The work of the dearest solve, the last one's gain per work, and when to try the next pause.
        self._dearest = self._rate = self._next = 0.0
        # The work that the present pause may still spend on a solve.
        self._allowance: float | None = None
        self._has_paid = False

    @property
    def is_paused(self) -> bool:
        return self._allowance is not None

    @property
    def allowance(self) -> float:
        return self._allowance or 0.0

    def count(self, iterations: int = 1) -> bool:
        """Those of a pause; gives whether that ends it."""
        assert self._allowance is not None
        self._allowance -= iterations * self._work.plain_work
        if self._allowance < 0:
            self._resume()
        return not self.is_paused

    def update(self, iterations: int, gain: float, may_pause: bool) -> None:
        """After a solve that lowered the model by `gain`."""
        if self.is_paused:
            if gain / (iterations * self._work.plain_work) < _WORSE * self._rate:
                self._resume()
            else:
                self._allowance, self._has_paid, self._rate = self._dearest, True, self._rate / 2
            return
        work = iterations * self._work.iteration_work
        self._dearest, self._rate = max(self._dearest, work), gain / work
        if may_pause and iterations >= _DISAPPOINTING and self._work.since_setup >= self._next:
            self._allowance, self._has_paid = self._dearest, False

    def _resume(self) -> None:
        """A pause that never paid is not tried again soon."""
        self._allowance = None
        self._next = 0.0 if self._has_paid else 2 * self._work.since_setup + 4 * self._dearest
