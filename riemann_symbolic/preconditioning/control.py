"""Holds a run's preconditioner: builds it when the policy says so, and refreshes it when it is stale."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..errors import DataError
from ..linear.krylov import Preconditioner, Vector
from . import policy
from .interface import Inverse, Kind, Need, SetupFailed, Site
from .kinds import every_kind
from .kinds.user import adapt
from .ledger import Ledger
from .pausing import Pausing

CHOICES = ("auto", "jacobi", "amg", "direct")
# A name, None, or the user's own function, matrix or LinearOperator.
Choice: TypeAlias = str | None | Callable[..., Any] | LinearOperator
# A definite set-up ages slowly, and is kept for this many times its price.
_SLOW_AGEING = 4


class Preconditioning:
    def __init__(self, site: Site, choice: Choice, need: Need, may_start_at_once: bool = False) -> None:
        self.site, self.need = site, need
        self._choice = choice if isinstance(choice, str) else None
        self._given = None if choice is None or isinstance(choice, str) else adapt(site, choice)
        self._ledger = Ledger(site, products=2 if need.damping else 1)
        self._pausing = Pausing(self._ledger)
        self._kind: Kind | None = None
        self._inverse: Inverse | None = None
        self._wanted: Kind | None = None
        self._failed: set[Kind] = set()
        # Each holds the number of the point at which it was last done.
        self._built_at = self._followed_at = -1
        self._refresh_price = 0.0
        self._is_eager = self._has_applied = False
        if self._choice not in (None, "auto"):
            self._wanted = next(iter(self._kinds), None)
        elif self._choice and may_start_at_once and not site.is_bounded:
            self._wanted = next((kind for kind in self._kinds if kind.is_wanted_at_once()), None)

    @cached_property
    def _kinds(self) -> list[Kind]:
        kinds = every_kind(self.site, self.need)
        return [kind for kind in kinds if self._choice in ("auto", kind.name) and kind.applies()]

    @property
    def name(self) -> str | None:
        """Of what is being applied."""
        if self._given is not None:
            return "user"
        return None if self._kind is None or self._pausing.is_paused else self._kind.name

    @property
    def apply(self) -> Preconditioner | None:
        return self._given or (self._apply if self.name else None)

    @property
    def is_exact(self) -> bool:
        return self._inverse is not None and self._inverse.is_exact

    @property
    def is_definite(self) -> bool:
        """An exact inverse of an indefinite matrix is not, and a user's may not be."""
        return self._given is None and (self._inverse is None or self._inverse.is_definite)

    @property
    def has_next(self) -> bool:
        """Whether the last solve was cut short to make way for a set-up."""
        return self._wanted is not None

    def before_solve(self, goal: float) -> None:
        """`goal` is the residual norm that the whole run needs."""
        self._ledger.goal, here = goal, self.site.visits
        if (
            self._wanted is None
            and self._is_stale
            and self._kind
            and (self._kind.is_fleeting or self._is_eager)
        ):
            self._wanted = self._kind
        if self._wanted is not None:
            self._build(self._wanted)
        if self._inverse is not None and self._followed_at != here:
            self._followed_at = here
            self._inverse.follow()

    def watch(self, residual: float) -> bool:
        """Counts one Krylov iteration; True means that the solve should make way for another."""
        self.site.tick(residual)
        if self._pausing.is_paused:
            self._has_applied = False
            return self._pausing.count()
        return self._ledger.count(residual) and self._review(has_stalled=False)

    def after_solve(self, iterations: int, gain: float) -> None:
        kind = self._kind
        is_dear = kind is not None and not (kind.is_stopgap or kind.is_fleeting)
        if self._pausing.is_paused:
            self._has_applied = False
        elif not (self._choice == "auto" and is_dear and self._has_applied):
            return
        self._pausing.hear(iterations, gain, may_pause=not self.has_next)

    def give_up(self) -> bool:
        """For a solve that stalled: moves on at once, if there is anything affordable to move on to."""
        return self.has_next or self._review(has_stalled=True)

    def reject(self) -> None:
        """The preconditioner turned out not to be positive definite."""
        if self._kind is None:
            raise DataError("the preconditioner must be positive definite on the tangent space, and is not")
        if not (self._is_stale and self.need.damping):
            self._failed.add(self._kind)
        self._install(None, None)

    @property
    def _is_stale(self) -> bool:
        return self._built_at != self.site.visits

    def _review(self, has_stalled: bool) -> bool:
        ledger, kind = self._ledger, self._kind
        ledger.note_review()
        if self._choice == "auto":
            untried = (other for other in self._kinds if other not in self._failed)
            self._wanted = policy.successor(kind, untried, ledger, has_stalled)
        is_worn = self._is_stale and (has_stalled or ledger.spent >= self._refresh_price)
        if self._wanted is None and kind is not None and kind not in self._failed and is_worn:
            self._wanted = kind
            # Factors of an indefinite matrix that did not survive one step will not survive the next.
            self._is_eager = not (self.need.definite or self.is_definite)
        return self.has_next

    def _build(self, kind: Kind) -> None:
        self._wanted = None
        self.site.announce(f"setting up the {kind.name} preconditioner")
        try:
            price = kind.setup_work()
            if self.need.definite:
                # Refreshing a set-up that stays as good would never end.
                price = 2 * self._refresh_price if kind is self._kind else _SLOW_AGEING * price
            self._install(kind, kind.set_up())
            self._refresh_price = price
        except (SetupFailed, MemoryError, np.linalg.LinAlgError):
            # The run goes on with what it had.
            self._failed.add(kind)
            self._is_eager = False
            if self._kind is not None and self._kind.is_fleeting:
                self._install(None, None)
        self.site.announce("solving")

    def _install(self, kind: Kind | None, inverse: Inverse | None) -> None:
        self._is_eager &= kind is self._kind
        self._kind, self._inverse = kind, inverse
        self._built_at, self._followed_at = self.site.visits, -1
        self._pausing = Pausing(self._ledger)
        self._ledger.restart(0 if inverse is None else inverse.work)

    @cached_property
    def _raw(self) -> Vector:
        return self.site.space.take()

    def _apply(self, r: Vector, out: Vector) -> None:
        assert self._inverse is not None
        self._has_applied = True
        self._inverse.apply(r, self._raw)
        self.site.point.project(self._raw, out)
