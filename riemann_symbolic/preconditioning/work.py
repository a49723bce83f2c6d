"""Counts the work of a run's iterations, in the units of `costs`, and predicts what is left."""

from __future__ import annotations

import math

from .costs import CALL, PASSES

# Reviews come after this many iterations with a new preconditioner, and then as the work grows by a factor.
_FIRST_REVIEW, _REVIEW_GROWTH = 4, 1.2
# k iterations cannot reveal a condition number beyond about k², which bounds the logarithm of the gain.
# Restarted GMRES without a strong preconditioner does not speed up, so its rate is taken more nearly as it
# is.
_LEAST_GAIN, _LEAST_RESTARTED_GAIN = 1.2, 0.5


class WorkCount:
    def __init__(self, size: int, plain: float, assembly: float, caution: float = 1.0) -> None:
        """`plain` is an iteration's work. With `caution`, a slower rate is believed."""
        self._size, self._caution = size, caution
        self.plain_work = self.iteration_work = plain
        # Below this, not even a look at the matrices would pay.
        self.least_setup = 4 * assembly + 10 * plain
        # The residual norm that the whole run needs.
        self.goal = 0.0
        # Of the iterations before the last set-up, of those since, and of all set-ups.
        self._earlier = self.since_setup = self.setups = 0.0
        # The iterations' work at which the rate of convergence last changed.
        self._origin = 0.0
        self._next_review = 0.3 * assembly
        self._lowest, self._is_restarted = math.inf, False
        # Whether the next residual starts a solve, and is not to be held against the gains of earlier ones.
        self.starts_afresh = False
        self._trail: list[tuple[float, float]] = []

    @property
    def iterations(self) -> float:
        """The work of all of them."""
        return self._earlier + self.since_setup

    def count(self, residual: float, passes: float) -> bool:
        """One Krylov iteration, with so many extra passes over a vector; gives whether a review is due."""
        self._is_restarted = passes > 0 and self.iteration_work < 2 * self.plain_work
        if self.starts_afresh and 0 < self._lowest < residual:
            self._trail = [(spent, r * (residual / self._lowest)) for spent, r in self._trail]
            self._lowest = residual
        self.starts_afresh = False
        return self.add(self.iteration_work + passes * self._size, residual)

    def add(self, work: float, residual: float) -> bool:
        self.since_setup += work
        if residual < self._lowest:
            self._lowest = residual
        return self.since_setup >= self._next_review

    @property
    def until_review(self) -> float:
        return self._next_review - self.since_setup

    def note_review(self) -> None:
        self._next_review = _REVIEW_GROWTH * self.since_setup

    def restart(self, preconditioner_work: float, keeps_rate: bool = False) -> None:
        extra = preconditioner_work + PASSES * self._size + 2 * CALL if preconditioner_work else 0
        self.iteration_work = self.plain_work + extra
        self._earlier += self.since_setup
        self.since_setup = 0.0
        if not keeps_rate:
            self._origin, self._lowest, self._trail = self._earlier, math.inf, []
        self._next_review = _FIRST_REVIEW * self.iteration_work

    def remaining(self) -> float:
        """Extrapolates the rate of convergence over the latter half of the work with this preconditioner."""
        span = self.iterations - self._origin
        earlier = next((r for spent, r in reversed(self._trail) if spent <= 0.6 * span), None)
        self._trail.append((span, self._lowest))
        if earlier is None or not 0 < self.goal < self._lowest:
            return 0.0
        least = _LEAST_RESTARTED_GAIN if self._is_restarted else _LEAST_GAIN
        gained = max(math.log(earlier / self._lowest), least / self._caution)
        return span / 2 * math.log(self._lowest / self.goal) / gained
