"""Holds a run's preconditioner: builds it when the planner says so, and refreshes it when it is stale."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..errors import DataError
from ..linear.columns import ColumnSystems
from ..linear.direct import SetupFailed, fits_in_memory
from ..linear.krylov import Preconditioner, Vector
from ..linear.preconditioners import Amg, DampedDirect, DefiniteDirect, Direct, Inverse, Jacobi
from .assembly import Group
from .planning import Planner, Survey
from .run import Run
from .user_preconditioner import adapt

CHOICES = ("auto", "jacobi", "amg", "direct")
# A name, None, or the user's own function, matrix or LinearOperator.
Choice: TypeAlias = str | None | Callable[..., Any] | LinearOperator
_DISAPPOINTING = 15


class Preconditioning:
    """`definite` is for CG and MINRES; `damped` for the normal equations of a Levenberg–Marquardt step."""

    def __init__(self, run: Run, choice: Choice, definite: bool, damped: bool = False) -> None:
        self.run, self.definite, self.damped = run, definite, damped
        self.is_automatic = isinstance(choice, str) and choice == "auto"
        self.name: str | None = None
        self.apply: Preconditioner | None = None
        self.damping = 0.0
        self.planner = Planner(run, lambda: Survey(self._systems, pivoting=not definite), definite, damped)
        self._wanted = choice if isinstance(choice, str) and not self.is_automatic else None
        if not isinstance(choice, str):
            self.planner.next_review = math.inf
            if choice is not None:
                self.name, self.apply = "user", adapt(run, choice)
        self._inverses: list[Inverse | None] = []
        # Each of these holds the number of the point at which it was last done.
        self._built_at = self._bordered_at = self._assembled_at = -1
        self._assembled: list[ColumnSystems | None] = []
        self._refresh_price, self._caution = 0.0, 1.0
        self._is_eager = False
        # For pauses: the work of the dearest solve, the last one's gain per work, when to try the next pause,
        # and the work that the present one may still spend on a solve.
        self._dearest = self._rate = self._next_pause = 0.0
        self._allowance: float | None = None
        self._pause_has_paid = self._has_applied = False

    @cached_property
    def groups(self) -> list[Group]:
        return Group.of(self.run)

    @cached_property
    def _raw(self) -> Vector:
        return self.run.space.take()

    def prefer_sylvester(self) -> None:
        """Where the compiler found a dense Sylvester equation, solving it costs only a few products."""
        is_possible = self.is_automatic and not self.run.is_bounded
        if is_possible and all(group.is_sylvester and group.is_dense for group in self.groups):
            self._wanted = "sylvester"

    @property
    def is_exact(self) -> bool:
        return self.name == "sylvester" and all(group.is_sylvester for group in self.groups)

    @property
    def is_definite(self) -> bool:
        """An exact inverse of an indefinite matrix is not, and a user's may not be."""
        return self.name != "user" and all(isinstance(i, Jacobi | Amg | None) for i in self._inverses)

    @property
    def has_next(self) -> bool:
        """Whether the last solve was cut short to make way for a set-up."""
        return self._wanted is not None

    def before_solve(self, goal: float) -> None:
        """`goal` is the residual norm that the whole run needs."""
        self.planner.goal, here = goal, self.run.visits
        if self._wanted is None and self._built_at != here and (self.name == "sylvester" or self._is_eager):
            self._wanted = self.name
        if self._wanted is not None:
            self._build(self._wanted)
        if self.name == "direct" and self._bordered_at != here:
            self._update_borders()

    def watch(self, residual: float) -> bool:
        """Counts one Krylov iteration; True means that a set-up would now pay."""
        self.run.progress.inner = residual
        self.run.check_time()
        if self._allowance is not None:
            self._allowance -= self.planner.plain_work
            if self._allowance < 0:
                self._resume()
            return self._allowance is None
        return self.planner.count(residual) and self._review(has_stalled=False)

    @property
    def active(self) -> str | None:
        """The name of what is being applied."""
        return self.name if self.apply else None

    def after_solve(self, iterations: int, gain: float) -> None:
        """Pauses a dear preconditioner that needs many iterations, while solves do as well without it."""
        planner = self.planner
        if self._allowance is not None:
            rate = gain / (iterations * planner.plain_work)
            if rate < 0.25 * self._rate:
                self._resume()
            else:
                self._allowance, self._pause_has_paid, self._rate = self._dearest, True, 0.5 * self._rate
        elif self.is_automatic and self.name in ("amg", "direct") and self._has_applied:
            work = iterations * planner.iteration_work
            self._dearest, self._rate = max(self._dearest, work), gain / work
            if iterations >= _DISAPPOINTING and planner.spent >= self._next_pause and not self.has_next:
                self.apply, self._allowance, self._pause_has_paid = None, self._dearest, False

    def _resume(self) -> None:
        self.apply, self._allowance, self._has_applied = self._apply, None, False
        self._next_pause = 0.0 if self._pause_has_paid else 2 * self.planner.spent + 4 * self._dearest

    def give_up(self) -> bool:
        """For a solve that stalled: moves on at once, if there is anything affordable to move on to."""
        return self.has_next or (self.planner.next_review < math.inf and self._review(has_stalled=True))

    def reject(self) -> None:
        """The preconditioner turned out not to be positive definite."""
        if self.name == "user":
            raise DataError("the preconditioner must be positive definite on the tangent space, and is not")
        if self._built_at == self.run.visits or not self.damped:
            self.planner.failed.add(str(self.name))
        self._install(None, [])

    def _review(self, has_stalled: bool) -> bool:
        planner = self.planner
        planner.next_review = 1.2 * planner.spent
        if self.is_automatic and not all(group.is_empty for group in self.groups):
            self._wanted = planner.upgrade(self.name, self.groups, has_stalled)
        is_stale = (
            self.name is not None and self._built_at != self.run.visits and self.name not in planner.failed
        )
        if self._wanted is None and is_stale and (has_stalled or planner.spent >= self._refresh_price):
            self._wanted = self.name
            # Factors of an indefinite matrix that did not survive one step will not survive the next.
            self._is_eager = self.name == "direct" and not self.definite
        return self.has_next

    def _systems(self) -> list[ColumnSystems | None]:
        if self._assembled_at != self.run.visits:
            skipped = [group.is_empty or group.is_two_sided for group in self.groups]
            pairs = zip(self.groups, skipped, strict=True)
            self._assembled = [None if skip else group.systems(self.run.point) for group, skip in pairs]
            self._assembled_at = self.run.visits
        return self._assembled

    def _build(self, kind: str) -> None:
        planner = self.planner
        self._wanted, self.run.progress.activity = None, f"setting up the {kind} preconditioner"
        try:
            if kind == "direct" and not fits_in_memory(fill := planner.factor_fill(self.groups)):
                raise DataError(
                    f'preconditioner="direct" would need about {fill.entries:.1e} entries for its factors, '
                    'more than memory holds; use "amg" or "auto"'
                )
            # A definite set-up ages slowly, and refreshing one that stays as good would never end.
            price = planner.setup_work(kind, self.groups) * (4 if self.definite else 1)
            price = 2 * self._refresh_price if self.definite and kind == self.name else price
            inverses = [self._inverse(kind, *pair) for pair in zip(self.groups, self._systems(), strict=True)]
            self._install(kind, inverses)
            self._refresh_price = price
        except (SetupFailed, MemoryError, np.linalg.LinAlgError):
            # The run goes on with what it had.
            planner.failed.add(kind)
            self._is_eager = False
            if self.name == "sylvester":
                self._install(None, [])
        self.run.progress.activity = "solving"

    def _inverse(self, kind: str, group: Group, systems: ColumnSystems | None) -> Inverse | None:
        run = self.run
        if group.is_empty or (self.damped and (systems is None or group.shape[1] > 1)):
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
        nearness = 2 * self._caution * run.point.residual_norm / run.length
        inverse = DefiniteDirect(systems, nearness if self.name == "direct" else None, len(self.groups) == 1)
        self._caution *= 10 ** (inverse.attempts - 1)
        return inverse

    def _install(self, kind: str | None, inverses: list[Inverse | None]) -> None:
        work = sum(inverse.work for inverse in inverses if inverse is not None)
        if kind is not None and not work:
            self.planner.failed.add(kind)
        self.name, self._inverses, self.apply = (kind, inverses, self._apply) if work else (None, [], None)
        self._built_at, self._bordered_at = self.run.visits, -1
        self._is_eager &= self.name == "direct"
        self._dearest = self._next_pause = 0.0
        self.planner.restart(work)

    def _update_borders(self) -> None:
        self._bordered_at = self.run.visits
        for group, inverse in zip(self.groups, self._inverses, strict=True):
            if isinstance(inverse, Direct | DampedDirect) and group.shape[1] == 1:
                inverse.set_border(group.border(self.run.point))
            elif isinstance(inverse, Direct) and (normals := group.normals(self.run.point)) is not None:
                inverse.set_normals(*normals)

    def _apply(self, r: Vector, out: Vector) -> None:
        self._has_applied = True
        raw = self._raw
        for group, inverse in zip(self.groups, self._inverses, strict=True):
            if inverse is None:
                group.view(raw)[...] = group.view(r)
            else:
                inverse.apply(group.view(r), group.view(raw))
        self.run.point.project(raw, out)
