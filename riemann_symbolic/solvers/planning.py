"""Decides when a preconditioner's set-up would pay, and which.

Decisions rest on counted work, never on the clock, so a seed repeats a run. The unit is one entry streamed
by a kernel; the constants convert other work into it, and were measured on two cores.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

from ..linear.columns import ColumnSystems
from ..linear.direct import Fill, SetupFailed, estimate_fill, fits_in_memory
from ..linear.rows import resembles_laplacian
from .assembly import Group
from .run import Run

# The interpreter's share of one Krylov iteration, of one assembly, and of one multigrid set-up.
_ITERATION, _ASSEMBLY, _HIERARCHY = 2e4, 2.5e6, 2e7
# Per stored entry of the matrix.
_ASSEMBLE, _COARSEN, _ORDER = 25, 250, 300
# Per entry of the factors, and per multiply-add.
_FILL, _FLOP = 70, 0.6
# The iterations that a solve still needs with a good preconditioner, and with a doubtful one.
_FEW, _MANY = 25, 2000
# A diagonal that varies by less than this is not worth dividing by.
_WORTH_SCALING = 10.0


class Survey:
    """What the assembled matrices are like. Each fact is worked out only if a decision needs it."""

    def __init__(self, assemble: Callable[[], Sequence[ColumnSystems | None]], pivoting: bool) -> None:
        try:
            self._systems = [systems for systems in assemble() if systems is not None]
        except SetupFailed:
            self._systems = []
        self._pivoting = pivoting
        self._parts = [p for systems in self._systems for p in systems.parts if p.left.ndim == 2]
        self.entries = sum(part.left.size for part in self._parts)

    @cached_property
    def is_badly_scaled(self) -> bool:
        """Within a column: scaling whole columns saves about as much as it costs."""
        diagonals = (systems.positive_diagonals() for systems in self._systems)
        return any((d.max(axis=0) > _WORTH_SCALING * d.min(axis=0)).any() for d in diagonals)

    @cached_property
    def suits_multigrid(self) -> bool:
        return resembles_laplacian(max(self._parts, key=lambda part: part.left.size).rows)

    @cached_property
    def fill(self) -> Fill:
        fills = [estimate_fill(systems.matrix(0), self._pivoting) for systems in self._systems]
        return Fill(sum(fill.entries for fill in fills), sum(fill.flops for fill in fills))


class Planner:
    """Rent or buy: paying for a set-up once its price has gone on iterations costs at most twice the optimum.

    A slow rate of convergence justifies it sooner.
    """

    def __init__(self, run: Run, survey: Callable[[], Survey], definite: bool, damped: bool) -> None:
        self.run, self._take_survey, self.definite, self.damped = run, survey, definite, damped
        self.plain_work = (1 + damped) * run.binding.product_work + 5 * run.layout.size + _ITERATION
        self.assembly_work = _ASSEMBLY + _ASSEMBLE * run.binding.product_work / run.layout.shapes[0][1]
        self.iteration_work = self.plain_work
        self.failed: set[str] = set()
        self.goal = 0.0
        # Since the run began, and since the last set-up.
        self.total = self.spent = 0.0
        self.next_review = 0.3 * self.assembly_work
        self._lowest = math.inf
        self._trail: list[tuple[float, float]] = []

    @cached_property
    def survey(self) -> Survey:
        return self._take_survey()

    def count(self, residual: float) -> bool:
        """One Krylov iteration; gives whether it is time for a review."""
        self.spent += self.iteration_work
        if residual < self._lowest:
            self._lowest = residual
        return self.spent >= self.next_review

    def restart(self, preconditioner_work: float) -> None:
        extra = preconditioner_work + 4 * self.run.layout.size + 2 * _ITERATION if preconditioner_work else 0
        self.iteration_work = self.plain_work + extra
        self.total += self.spent
        self.spent, self._lowest, self._trail = 0.0, math.inf, []
        self.next_review = 4 * self.iteration_work

    def _remaining(self) -> float:
        """Extrapolates the rate of convergence over the latter half of the work since the last set-up."""
        earlier = next((r for spent, r in reversed(self._trail) if spent <= 0.6 * self.spent), None)
        self._trail.append((self.spent, self._lowest))
        if earlier is None or not 0 < self.goal < self._lowest:
            return 0.0
        # k iterations cannot reveal a condition number beyond about k², which bounds the guess.
        gained = max(math.log(earlier / self._lowest), 1.2)
        return self.spent / 2 * math.log(self._lowest / self.goal) / gained

    def upgrade(self, current: str | None, groups: Sequence[Group], has_stalled: bool) -> str | None:
        """A stronger preconditioner that is worth its price now."""
        remaining, rent = math.inf if has_stalled else self._remaining(), self.total + self.spent
        # What multigrid leaves of a matrix that suits it, its factors would mostly leave too.
        reluctance = 4 if current == "amg" and self.survey.suits_multigrid and not has_stalled else 1

        def is_due(setup: float, solves: float = 0.0) -> bool:
            price = reluctance * (setup + solves)
            return rent >= 1.5 * price or (rent >= 0.2 * reluctance * setup and remaining >= price)

        if current in ("direct", "sylvester") or not is_due(4 * self.assembly_work + 10 * self.plain_work):
            return None
        if any(group.is_two_sided for group in groups):
            is_open = not (self.damped or "sylvester" in self.failed or any(g.has_remainder for g in groups))
            return "sylvester" if is_open and is_due(self.setup_work("sylvester", groups)) else None
        if self.damped and (len(groups) > 1 or groups[0].shape[1] > 1):
            return None
        prices: dict[str, tuple[float, float]] = {}
        if self.survey.entries:
            if self.definite and current != "amg" and not groups[0].is_dense and "amg" not in self.failed:
                count = _FEW if self.survey.suits_multigrid else _MANY
                prices["amg"] = (self.setup_work("amg", groups), count * 3 * self.plain_work)
            # Estimating the fill costs a fair part of the least that a factorisation can.
            least = self.assembly_work + 2 * _ORDER * self.survey.entries * (not groups[0].is_dense)
            if (
                "direct" not in self.failed
                and is_due(least)
                and 2 * least < sum(prices.get("amg", [math.inf]))
            ):
                each = 2 * self.plain_work + self.survey.fill.entries * (3 + groups[0].shape[1] // 2)
                solves = _FEW * each if self.definite else 0
                prices["direct"] = (self.setup_work("direct", groups), solves)
        best = min(prices, key=lambda kind: sum(prices[kind]), default=None)
        if best is not None and is_due(*prices[best]):
            return best
        is_open = current is None and not self.damped and "jacobi" not in self.failed
        return "jacobi" if is_open and self.survey.is_badly_scaled else None

    def setup_work(self, kind: str, groups: Sequence[Group]) -> float:
        if kind == "jacobi":
            return self.assembly_work
        if kind == "sylvester":
            return self.assembly_work + 3 * sum(group.shape[0] ** 3 for group in groups)
        if kind == "amg":
            return self.assembly_work + _HIERARCHY + _COARSEN * self.survey.entries
        fill = self.factor_fill(groups)
        if not fits_in_memory(fill):
            return math.inf
        if groups[0].is_dense:
            return self.assembly_work + fill.flops
        return self.assembly_work + _ORDER * self.survey.entries + _FILL * fill.entries + _FLOP * fill.flops

    def factor_fill(self, groups: Sequence[Group]) -> Fill:
        """Indefinite columns are factorised one by one, and the damped system is twice as large."""
        fill, copies = self.survey.fill, 1 if self.definite else max(group.shape[1] for group in groups)
        return (
            Fill(4 * fill.entries, 8 * fill.flops)
            if self.damped
            else Fill(copies * fill.entries, copies * fill.flops)
        )
