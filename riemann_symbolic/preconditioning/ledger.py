"""Counts the work of a run's iterations, and predicts what is left.

Decisions rest on counted work, never on the clock, so a seed repeats a run. The unit is one entry streamed
by a kernel. Constants that convert other work into it were measured on two cores.
"""

from __future__ import annotations

import math

from ..native.spans import total_of
from .interface import Site

# Only for refusing a set-up that cannot end within the time limit. A third above what was measured.
SECONDS_PER_WORK = 0.65e-9
# The interpreter's share of one Krylov iteration and of one assembly, and an assembly's work per entry.
_ITERATION, _ASSEMBLY, _ASSEMBLE = 2e4, 2.5e6, 25
# Passes over a vector in a Krylov iteration, and those that a preconditioner adds.
_PASSES, _MORE_PASSES = 5, 4
# NumPy's passes and SuperLU's triangular solves run on one thread, entry for entry this much slower.
SERIAL = 4
# The iterations that a solve still needs with a good preconditioner, and with a doubtful one.
FEW, MANY = 25, 2000
# Reviews come after this many iterations with a new preconditioner, and then as the work grows by a factor.
_FIRST_REVIEW, _REVIEW_GROWTH = 4, 1.2
# k iterations cannot reveal a condition number beyond about k², which bounds the logarithm of the gain.
# Restarted GMRES without a strong preconditioner does not speed up, so its rate is taken more nearly as it
# is.
_LEAST_GAIN, _LEAST_RESTARTED_GAIN = 1.2, 0.5


def plain_work(site: Site, products: int = 1) -> float:
    """Of one iteration without a preconditioner."""
    return products * site.binding.product_work + _PASSES * total_of(site.layout.size) + _ITERATION


def assembly_work(site: Site) -> float:
    return _ASSEMBLY + _ASSEMBLE * site.binding.product_work / site.layout.shapes[0][1]


class Ledger:
    def __init__(self, site: Site, plain: float, assembly: float, caution: float = 1.0) -> None:
        """The work of an iteration and of an assembly. With `caution`, a slower rate is believed."""
        self._site, self._size, self._caution = site, total_of(site.layout.size), caution
        self.plain_work = self.iteration_work = plain
        # Below this, not even a look at the matrices would pay.
        self.entry_fee = 4 * assembly + 10 * plain
        # The residual norm that the whole run needs.
        self.goal = 0.0
        # Before the last set-up, and since.
        self._earlier = self.spent = 0.0
        # The rent at which the rate of convergence last changed.
        self._origin = 0.0
        self._next_review = 0.3 * assembly
        self._lowest, self._is_restarted = math.inf, False
        # Whether the next residual starts a solve, and is not to be held against the gains of earlier ones.
        self.rebases = False
        self._trail: list[tuple[float, float]] = []

    @property
    def rent(self) -> float:
        """All the work that has gone on iterations."""
        return self._earlier + self.spent

    @property
    def all_work(self) -> float:
        """With that of the run's other solves."""
        return max(self.rent, self._site.products * plain_work(self._site))

    def count(self, residual: float, passes: float) -> bool:
        """One Krylov iteration, with so many extra passes over a vector; gives whether a review is due."""
        self._is_restarted = passes > 0 and self.iteration_work < 2 * self.plain_work
        if self.rebases and 0 < self._lowest < residual:
            self._trail = [(spent, r * (residual / self._lowest)) for spent, r in self._trail]
            self._lowest = residual
        self.rebases = False
        return self.spend(self.iteration_work + passes * self._size, residual)

    def spend(self, work: float, residual: float) -> bool:
        self.spent += work
        if residual < self._lowest:
            self._lowest = residual
        return self.spent >= self._next_review

    @property
    def until_review(self) -> float:
        return self._next_review - self.spent

    def note_review(self) -> None:
        self._next_review = _REVIEW_GROWTH * self.spent

    def restart(self, preconditioner_work: float, keeps_rate: bool = False) -> None:
        extra = preconditioner_work + _MORE_PASSES * self._size + 2 * _ITERATION if preconditioner_work else 0
        self.iteration_work = self.plain_work + extra
        self._earlier += self.spent
        self.spent = 0.0
        if not keeps_rate:
            self._origin, self._lowest, self._trail = self._earlier, math.inf, []
        self._next_review = _FIRST_REVIEW * self.iteration_work

    def remaining(self) -> float:
        """Extrapolates the rate of convergence over the latter half of the work with this preconditioner."""
        span = self.rent - self._origin
        earlier = next((r for spent, r in reversed(self._trail) if spent <= 0.6 * span), None)
        self._trail.append((span, self._lowest))
        if earlier is None or not 0 < self.goal < self._lowest:
            return 0.0
        least = _LEAST_RESTARTED_GAIN if self._is_restarted else _LEAST_GAIN
        gained = max(math.log(earlier / self._lowest), least / self._caution)
        return span / 2 * math.log(self._lowest / self.goal) / gained
