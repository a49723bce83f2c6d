"""Chooses, builds and refreshes the preconditioner of a run.

Decisions rest on counted work, never on the clock, so a seed repeats a run. The unit is one entry streamed
by a kernel; the constants convert other work into it, and were measured on two cores.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..errors import DataError
from ..linear.columns import ColumnSystems
from ..linear.direct import Fill, SetupFailed, estimate_fill, fits_in_memory
from ..linear.krylov import Preconditioner, Vector
from ..linear.preconditioners import Amg, DampedDirect, DefiniteDirect, Direct, Inverse, Jacobi
from .assembly import Group
from .run import Run
from .user_preconditioner import adapt

CHOICES = ("auto", "jacobi", "amg", "direct")

# The interpreter's share of one Krylov iteration, of one assembly, and of one multigrid set-up.
_ITERATION, _ASSEMBLY, _HIERARCHY = 2e4, 3e6, 3e7
# Per stored entry of the matrix.
_ASSEMBLE, _COARSEN, _ORDER = 60, 900, 500
# Per entry of the factors, and per multiply-add.
_FILL, _FLOP = 150, 1.0
# A diagonal that varies by less than this is not worth dividing by.
_WORTH_SCALING = 10.0


class Preconditioning:
    """`definite` is for CG and MINRES; `damped` for the normal equations of a Levenberg–Marquardt step."""

    def __init__(self, run: Run, choice: Any, definite: bool, damped: bool = False) -> None:
        self.run, self.definite, self.damped = run, definite, damped
        self.is_automatic = isinstance(choice, str) and choice == "auto"
        self.name: str | None = None
        self.apply: Preconditioner | None = None
        self.damping = 0.0
        self._wanted = choice if isinstance(choice, str) and not self.is_automatic else None
        if choice is not None and not isinstance(choice, str):
            self.name, self.apply = "user", adapt(run, choice)
        self._groups: list[Group] = []
        self._inverses: list[Inverse | None] = []
        self._failed: set[str] = set()
        self._fill: Fill | None = None
        self._entries = run.binding.product_work
        self._base_work = (1 + damped) * run.binding.product_work + 5 * run.layout.size + _ITERATION
        self._iteration_work = self._base_work
        self._built_at = self._bordered_at = -1
        self._setup_work, self._caution = 0.0, 1.0
        self._is_eager = False
        self._goal = 0.0
        self._restart_count()
        self._next_review = math.inf
        if isinstance(choice, str):
            self._next_review = 0.25 * (_ASSEMBLY + _ASSEMBLE * self._entries)

    def prefer_sylvester(self) -> None:
        """Where the compiler found a dense Sylvester equation, solving it costs no more than a few products."""
        if self.is_automatic and not self.run.is_bounded:
            if all(group.is_sylvester and group.is_dense for group in self.groups):
                self._wanted = "sylvester"

    def _restart_count(self) -> None:
        self._spent = 0.0
        self._lowest = math.inf
        self._trail: list[tuple[float, float]] = []

    @property
    def groups(self) -> list[Group]:
        self._groups = self._groups or Group.of(self.run)
        return self._groups

    @property
    def is_exact(self) -> bool:
        return self.name == "sylvester" and all(group.is_sylvester for group in self.groups)

    @property
    def has_next(self) -> bool:
        """Whether the last solve was cut short to make way for a set-up."""
        return self._wanted is not None

    def before_solve(self, goal: float) -> None:
        """`goal` is the residual norm that the whole run needs."""
        self._goal = goal
        is_stale = self._built_at != self.run.evaluations
        if (
            self._wanted is None
            and self._inverses
            and is_stale
            and (self.name == "sylvester" or self._is_eager)
        ):
            self._wanted = self.name
        if self._wanted is not None:
            self._build(self._wanted)
        if self._bordered_at != self.run.evaluations and self.name == "direct":
            self._update_borders()

    def watch(self, residual: float) -> bool:
        """Counts one Krylov iteration; True means that a set-up would now pay."""
        self._spent += self._iteration_work
        if residual < self._lowest:
            self._lowest = residual
        self.run.progress.inner = residual
        self.run.check_time()
        return self._spent >= self._next_review and self._review()

    def give_up(self) -> bool:
        """For a solve that stalled: moves on at once, if there is anything to move on to."""
        if self._wanted is None and self._next_review < math.inf:
            self._spent = max(2 * self._spent, self._next_review)
            self._review(remaining=math.inf)
        return self.has_next

    def reject(self) -> None:
        """The preconditioner turned out not to be positive definite."""
        if self.name == "user":
            raise DataError("the preconditioner must be positive definite on the tangent space, and is not")
        self._failed.add(str(self.name))
        self._install(None, [])

    # Deciding

    def _remaining_work(self) -> float:
        """Extrapolates the rate of convergence over the latter half of the work since the last set-up."""
        earlier = next((r for spent, r in reversed(self._trail) if spent <= self._spent / 2), None)
        self._trail.append((self._spent, self._lowest))
        if earlier is None or not 0 < self._goal < self._lowest:
            return self._spent
        gained = max(math.log(earlier / self._lowest), 0.3)
        return self._spent / 2 * math.log(self._lowest / self._goal) / gained

    def _review(self, remaining: float | None = None) -> bool:
        remaining = self._remaining_work() if remaining is None else remaining
        self._next_review = 1.2 * self._spent
        for kind in self._candidates():
            price = self._price(kind)
            # Rent or buy: buying after the price has been paid in rent costs at most twice the optimum.
            # A slow rate justifies it sooner, and a fast one later.
            if self._spent >= 2 * price or (self._spent >= 0.2 * price and remaining >= 1.5 * price):
                if kind == "jacobi" and self.name is None and not self._is_badly_scaled():
                    self._failed.add(kind)
                    continue
                self._is_eager = kind == self.name == "direct" and not self.definite
                self._wanted = kind
                return True
        return False

    def _candidates(self) -> list[str]:
        """Stronger preconditioners first, then a fresh copy of the present one."""
        is_fresh = self._built_at == self.run.evaluations
        kinds = [] if is_fresh or self.name is None else [self.name]
        if self.is_automatic and not all(group.is_empty for group in self.groups):
            if any(group.is_two_sided for group in self.groups):
                ladder = [] if self.damped else ["sylvester"]
            elif self.damped:
                ladder = ["direct"] if self.groups[0].shape[1] == 1 and len(self.groups) == 1 else []
            else:
                is_coupled = any(group.has_couplings for group in self.groups)
                ladder = [
                    "jacobi",
                    *(["amg"] if self.definite and not self.groups[0].is_dense else []),
                    "direct",
                ]
                ladder = ladder if is_coupled else ladder[:1]
            kinds = ladder[ladder.index(self.name) + 1 if self.name in ladder else 0 :][::-1] + kinds
        return [kind for kind in kinds if kind not in self._failed]

    def _price(self, kind: str) -> float:
        assembly = _ASSEMBLY + _ASSEMBLE * self._entries
        if kind == self.name:
            return self._setup_work * (3 if self.definite else 1)
        if kind == "jacobi":
            return assembly
        if kind == "sylvester":
            return assembly + 3 * sum(group.shape[0] ** 3 for group in self.groups)
        if kind == "amg":
            return assembly + _HIERARCHY + _COARSEN * self._stored_entries
        if self._fill is None and self._spent < 0.2 * (assembly + _ORDER * self._stored_entries):
            return math.inf
        fill, copies = self._estimated_fill(), 1 if self.definite else max(g.shape[1] for g in self.groups)
        if not fits_in_memory(fill, copies):
            return math.inf
        if self.groups[0].is_dense:
            return assembly + copies * fill.flops
        return assembly + copies * (_ORDER * self._stored_entries + _FILL * fill.entries + _FLOP * fill.flops)

    @property
    def _stored_entries(self) -> float:
        width = max(group.shape[1] for group in self.groups)
        return max(self._entries - 4 * self.run.layout.size, self.run.layout.size) / -(-width // 4)

    def _systems(self) -> list[ColumnSystems | None]:
        skip = [group.is_empty or group.is_two_sided for group in self.groups]
        return [
            None if s else g.systems(self.run.point, self.definite and not self.damped)
            for g, s in zip(self.groups, skip, strict=True)
        ]

    def _estimated_fill(self, systems: list[ColumnSystems | None] | None = None) -> Fill:
        if self._fill is None:
            try:
                matrices = [s.matrix(0) for s in systems or self._systems() if s is not None]
                fills = [estimate_fill(m, pivoting=self.damped or not self.definite) for m in matrices]
                self._fill = Fill(
                    sum(f.entries for f in fills) * (1 + 3 * self.damped),
                    sum(f.flops for f in fills) * (1 + 7 * self.damped),
                )
            except SetupFailed:
                self._fill = Fill(math.inf, math.inf)
        return self._fill

    def _is_badly_scaled(self) -> bool:
        try:
            diagonals = [s.positive_diagonals() for s in self._systems() if s is not None]
        except SetupFailed:
            return False
        return bool(diagonals) and max(d.max() for d in diagonals) > _WORTH_SCALING * min(
            d.min() for d in diagonals
        )

    # Building

    def _build(self, kind: str) -> None:
        run = self.run
        self._wanted, run.progress.activity = None, f"setting up the {kind} preconditioner"
        try:
            systems = self._systems()
            if (
                kind == "direct"
                and not self.is_automatic
                and not fits_in_memory(fill := self._estimated_fill(systems))
            ):
                raise DataError(
                    f'preconditioner="direct" would need about {fill.entries:.1e} entries for its factors, more than '
                    'memory holds; use "amg" or "auto"'
                )
            price = self._price(kind) if kind != self.name else self._setup_work
            self._install(
                kind, [self._inverse(kind, *pair) for pair in zip(self.groups, systems, strict=True)]
            )
            self._setup_work = price
        except (SetupFailed, MemoryError, np.linalg.LinAlgError):
            # The run goes on with what it had.
            self._failed.add(kind)
            self._is_eager = False
            if self.name == "sylvester":
                self._install(None, [])
        run.progress.activity = "solving"

    def _inverse(self, kind: str, group: Group, systems: ColumnSystems | None) -> Inverse | None:
        run = self.run
        if group.is_empty or (self.damped and (group.shape[1] > 1 or kind != "direct")):
            return None
        if systems is None or (kind == "sylvester" and group.is_sylvester and group.is_dense):
            return group.sylvester(run.point, self.definite)
        if kind == "jacobi" or (kind == "sylvester" and not group.is_sylvester):
            return Jacobi(systems)
        if kind == "amg":
            return Amg(systems, group.is_complex, len(self.groups) == 1, run.space.threaded)
        if self.damped:
            return DampedDirect(systems, self.damping)
        if not self.definite:
            return Direct(systems)
        # Near a minimum the multiplier is within the residual of making the matrix definite.
        nearness = 2 * self._caution * run.point.residual_norm / run.length if self.name == "direct" else None
        inverse = DefiniteDirect(systems, nearness)
        self._caution *= 10 ** (inverse.attempts - 1)
        return inverse

    def _install(self, kind: str | None, inverses: list[Inverse | None]) -> None:
        is_useful = any(inverse is not None for inverse in inverses)
        self.name, self._inverses = (kind, inverses) if is_useful else (None, [])
        self.apply = self._apply if is_useful else None
        self._built_at, self._bordered_at = self.run.evaluations, -1
        own = sum(inverse.work for inverse in inverses if inverse is not None)
        self._iteration_work = self._base_work + (own + 4 * self.run.layout.size + 2 * _ITERATION) * is_useful
        if kind is not None and not is_useful:
            self._failed.add(kind)
        self._restart_count()
        self._next_review = 4 * self._iteration_work

    def _update_borders(self) -> None:
        self._bordered_at = self.run.evaluations
        for group, inverse in zip(self.groups, self._inverses, strict=True):
            if isinstance(inverse, Direct | DampedDirect) and group.shape[1] == 1:
                inverse.set_border(group.border(self.run.point))
            elif isinstance(inverse, Direct) and (normals := group.normals(self.run.point)) is not None:
                inverse.set_normals(*normals)

    def _apply(self, r: Vector, out: Vector) -> None:
        raw = self.run.space.vector("preconditioned")
        for group, inverse in zip(self._groups, self._inverses, strict=True):
            if inverse is None:
                group.view(raw)[...] = group.view(r)
            else:
                inverse.apply(group.view(r), group.view(raw))
        self.run.point.project(raw, out)
