"""Holds a run's preconditioner: builds it when the policy says so, and refreshes it when it is stale."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..errors import DataError, SetupFailed, TooLarge
from ..linear.krylov import NotDefinite, Preconditioner, Vector
from ..native.spans import total_of
from ..runtime.linear_operator import is_from_operator
from . import policy
from .costs import assembly_work, plain_work
from .interface import Cost, Host, Inverse, Kind, Lifetime, Need
from .kinds import every_kind
from .kinds.user import adapt
from .pausing import Pausing
from .systems.matrix_free import is_mostly_matrix_free
from .warm_start import Borrowed, WarmStart
from .work import WorkCount

CHOICES = ("auto", "jacobi", "block-jacobi", "amg", "gamg", "direct")
# A name, None, or the user's own function, matrix or LinearOperator.
Choice: TypeAlias = str | None | Callable[..., Any] | LinearOperator
FAILURES = (ArithmeticError, MemoryError, np.linalg.LinAlgError)
NOT_DEFINITE = "the preconditioner must be positive definite on the tangent space, and is not"
UNUSABLE = "its result is zero or overflows"
# The clock and Ctrl-C are checked at least once in this much work, about 20 ms.
_LONGEST_UNWATCHED = 3e7


class Preconditioning:
    def __init__(self, site: Host, choice: Choice, need: Need, may_start_at_once: bool = False) -> None:
        self.site, self.need = site, need
        self._choice = choice if isinstance(choice, str) else None
        self._given = None if choice is None or isinstance(choice, str) else adapt(site, choice)
        self._work = self._new_work_count()
        self._pausing = Pausing(self._work)
        self._kind: Kind | None = None
        self._inverse: Inverse | None = None
        self._wanted: Kind | None = None
        self._inherited: WarmStart | None = None
        # Of the present set-up; and if that is an earlier run's, the work of its iterations so far.
        self._setup_work = 0.0
        self._spent_elsewhere: float | None = None
        self._failed: dict[Kind, Exception] = {}
        # Each holds the number of the point at which it was last done.
        self._first_at = self._built_at = self._updated_at = -1
        # Of the strongest kind so far. A run does not go back.
        self._strength = 0
        self._refreshes, self._refresh_after, self._shift = 0, 0.0, 0.0
        # ⟨r, M⁻¹r⟩ of the last application of the user's.
        self._energy = math.nan
        self._must_choose = self._choice not in (None, "auto")
        # The name of what the present solve has applied.
        self.applied: str | None = None
        self._projects = any(manifold.is_constrained for manifold in site.manifolds)
        has_sylvester = (
            not all(manifold.is_bounded for manifold in site.manifolds) and site.layout.has_matrices
        )
        if self._choice == "auto" and may_start_at_once and (has_sylvester or site.binding.program.couplings):
            with site.clock("preconditioner"):
                self._wanted = next((kind for kind in self._kinds if kind.is_wanted_at_once()), None)

    def _new_work_count(self) -> WorkCount:
        plain = plain_work(self.site, 2 if self.need.damped else 1)
        return WorkCount(total_of(self.site.layout.size), plain, assembly_work(self.site))

    @cached_property
    def _is_mostly_matrix_free(self) -> bool:
        return is_mostly_matrix_free(self.site)

    def _every_kind(self) -> list[Kind]:
        return every_kind(self.site, self.need)

    @cached_property
    def _kinds(self) -> list[Kind]:
        return [kind for kind in self._every_kind() if self._choice in ("auto", kind.name) and kind.applies()]

    @property
    def apply(self) -> Preconditioner | None:
        is_held = self._given is not None or self._inverse is not None
        return self._apply if is_held and not self._pausing.is_paused else None

    @property
    def is_exact(self) -> bool:
        return self._inverse is not None and self._inverse.is_exact

    @property
    def is_definite(self) -> bool:
        """An exact inverse of an indefinite matrix is not, and a user's may not be."""
        return self._given is None and (self._inverse is None or self._inverse.is_definite)

    @property
    def fixes_gauge(self) -> bool:
        return self._inverse is not None and self._inverse.fixes_gauge

    @property
    def is_nearly_inverse(self) -> bool:
        return self._kind is not None and not self._kind.is_relaxation and not self._pausing.is_paused

    @property
    def is_fresh(self) -> bool:
        return not self._is_stale

    @property
    def is_modified(self) -> bool:
        return self._inverse is not None and self._inverse.is_modified

    @property
    def has_flat_block(self) -> bool:
        return self._inverse is not None and self._inverse.flat_block is not None

    def solve_flat_block(self, b: Vector, out: Vector) -> bool:
        """Gives whether it could. If not, this set-up goes on without that block."""
        inverse = self._inverse
        assert inverse is not None and inverse.flat_block is not None
        try:
            with self.site.clock("preconditioner"):
                inverse.flat_block(b, out)
            if not math.isfinite(self.site.space.dot(out, out)):
                raise SetupFailed(UNUSABLE)
        except FAILURES:
            inverse.flat_block = None
        return self.has_flat_block

    @property
    def wants_shift(self) -> bool:
        """Whether a trust region should shift its model.

        Without a preconditioner, CG's early steps avoid nearly flat directions. Relaxation that inverts the
        flat rows exactly takes that away.
        """
        return self._kind is not None and self._kind.is_relaxation and self._kind.lifetime is Lifetime.POINT

    @property
    def has_next(self) -> bool:
        """Whether the last solve was cut short to make way for a set-up."""
        return self._wanted is not None

    def warm_start(self) -> WarmStart | None:
        """At the end of the run."""
        kind = self._kind
        if kind is None or self._inverse is None:
            return self._inherited
        inverse = None if kind.lifetime is Lifetime.POINT else Borrowed.of(self._inverse)
        spent = self._work.since_setup + (self._spent_elsewhere or 0.0)
        return WarmStart(self.need, self._identity(kind), inverse, self._setup_work, spent)

    def _identity(self, kind: Kind) -> tuple[type, ...]:
        return type(self), type(kind), type(getattr(kind, "form", None))

    def start_from(self, warm_start: WarmStart) -> None:
        """Before the first solve. It is then treated like any set-up from an earlier point."""
        self._inherited = warm_start if warm_start.need == self.need else None

    def _install_inherited(self, warm_start: WarmStart) -> None:
        self._inherited = None
        if (kind := next((k for k in self._kinds if self._identity(k) == warm_start.kind), None)) is None:
            return
        left = policy.refresh_interval(kind, 0, is_trusted=True) * warm_start.setup_work - warm_start.spent
        if warm_start.inverse is None or left <= 0:
            self._wanted = None if self._must_choose else kind
            return
        self._install(kind, warm_start.inverse.moved(self.site))
        self._wanted, self._must_choose = None, False
        self._first_at = self._built_at = -1
        self._setup_work, self._spent_elsewhere = warm_start.setup_work, warm_start.spent
        # It may be for quite other data.
        self._refresh_after = min(
            left, policy.refresh_interval(kind, 0, is_trusted=False) * warm_start.setup_work
        )
        self.site.record(kind.name, "reused", kind.description, 0.0)

    def before_solve(self, goal: float, shift: float = 0.0) -> None:
        """`goal` is the residual norm that the whole run needs. The operator may get shift·I added."""
        self._shift = shift
        if self._inherited is not None:
            self._install_inherited(self._inherited)
        self._work.goal, self.applied, kind = goal, None, self._kind
        # What nonlinearity undoes between solves, a stronger one than this would not save.
        self._work.starts_afresh = kind is not None and not kind.is_relaxation
        if self._wanted is None and kind and kind.lifetime is Lifetime.POINT and self._is_worn(kind):
            self._wanted = kind
        if self._wanted is None and self._built_at < self.site.rescaled_at:
            self._wanted = kind
        if self._must_choose:
            self._build_fixed_choice()
        elif self._wanted is not None:
            self._build(self._wanted)
        if self._inverse is not None and self._updated_at != self.site.visits:
            self._updated_at = self.site.visits
            try:
                with self.site.clock("preconditioner"):
                    self._inverse.update()
            except FAILURES as error:
                self._drop(error)

    def watch(self, residual: float, passes: float = 0.0) -> bool:
        """Counts one Krylov iteration; True means that the solve should make way for another."""
        self.site.tick(residual)
        if self._pausing.is_paused:
            return self._pausing.count()
        return self._work.count(residual, passes) and self._review(has_stalled=False)

    def unwatched(self) -> int:
        """The iterations without a preconditioner that may pass before `watch` could end a solve."""
        left = self._pausing.allowance if self._pausing.is_paused else self._work.until_review
        return int(max(min(left, _LONGEST_UNWATCHED), 0.0) / self._work.plain_work)

    def count_unwatched(self, iterations: int, lowest: float) -> None:
        if self._pausing.is_paused:
            self._pausing.count(iterations)
        else:
            self._work.add(iterations * self._work.iteration_work, lowest)

    def after_solve(self, iterations: int, gain: float) -> None:
        kind = self._kind
        is_dear = kind is not None and kind.lifetime is Lifetime.LONG and not kind.is_relaxation
        if self._pausing.is_paused or (self._choice == "auto" and is_dear and self.applied):
            self._pausing.update(iterations, gain, may_pause=not self.has_next)

    def strengthen(self) -> bool:
        """For a solve that stalled: gives whether to repeat it, with another preconditioner or none."""
        if self.has_next:
            return True
        if self._kind is not None and self._kind.may_diverge and self._first_at == self.site.visits:
            # It has never helped, so the Krylov method gets its chance alone.
            self._drop(SetupFailed("the solve stalled with it"))
            return True
        return self._review(has_stalled=True)

    def reject(self, reason: str = "it is not positive definite, or overflows") -> None:
        """After a solve has raised NotDefinite. It can then be repeated."""
        if self._given is not None and self.need.definite and -math.inf < self._energy <= 0:
            raise DataError(NOT_DEFINITE)
        if self._given is not None:
            self._given = None
            self.site.record("user", "dropped", reason, 0.0)
        elif self._kind is not None and self._is_stale and policy.can_afford(self._setup_work, self._work):
            # A fresh one may do, so the choice is open again.
            self._strength, self._must_choose = 0, self._choice != "auto"
            self._install(None, None)
        elif self._kind is not None:
            self._drop(SetupFailed(reason))

    @property
    def _is_stale(self) -> bool:
        return self._built_at != self.site.visits

    def _untried(self) -> Iterator[Kind]:
        """Lazily, since most runs end before any kind is looked at."""
        if self._choice == "auto" and self._is_mostly_matrix_free:
            return
        yield from (kind for kind in self._kinds if kind not in self._failed)

    def _is_worn(self, kind: Kind) -> bool:
        """Whether the present set-up is due for a refresh."""
        if not self._is_stale:
            return False
        if kind.lifetime is not Lifetime.POINT:
            return self._work.since_setup >= self._refresh_after
        # An exact inverse replaces the iterations, and is only right at its own point.
        return self._choice != "auto" or self.is_exact or policy.can_afford(self._setup_work, self._work)

    def _review(self, has_stalled: bool) -> bool:
        work, kind = self._work, self._kind
        work.note_review()
        can_refresh = kind is not None and self._is_stale and kind not in self._failed
        if self._choice == "auto" and not (has_stalled and can_refresh):
            with self.site.clock("preconditioner"):
                stronger = (other for other in self._untried() if other.strength > self._strength)
                if has_stalled:
                    all_work = self.site.products * plain_work(self.site)
                    self._wanted = policy.successor_in_a_stall(stronger, self._estimates, work, all_work)
                else:
                    self._wanted = policy.successor(kind, stronger, self._estimates, work)
        if kind and self._wanted is None and can_refresh and (has_stalled or self._is_worn(kind)):
            self._wanted = kind
        return self.has_next

    def _estimates(self, kind: Kind) -> Iterator[Cost]:
        try:
            yield from kind.estimates()
        except FAILURES as error:
            self._fail(kind, error, "refused")
            yield Cost(math.inf)

    def _build_fixed_choice(self) -> None:
        self._must_choose = False
        while self._kind is None and (kinds := list(self._untried())):
            with self.site.clock("preconditioner"):
                kind = policy.cheapest(kinds, self._estimates) if len(kinds) > 1 else None
            if (kind := kind or next(self._untried(), None)) is not None:
                self._build(kind)
        errors = list(self._failed.values())
        is_too_large = bool(errors) and self._kind is None and all(isinstance(e, TooLarge) for e in errors)
        if is_too_large and self._choice == "direct" and not self.need.damped:
            raise DataError(f'preconditioner="direct" is too large: {errors[0]}; use "auto"')
        if not (self._kinds or self.need.damped):
            self.site.record(str(self._choice), "refused", "no such kind fits this problem", 0.0)

    def _build(self, kind: Kind) -> None:
        self._wanted, site, start = None, self.site, time.perf_counter()
        site.check_time()
        site.announce(f"setting up the {kind.name} preconditioner")
        try:
            with site.clock("preconditioner"):
                work, is_refresh = kind.setup_work(), kind is self._kind
                self._work.setups += work
                if is_refresh:
                    # Two sets of factors may not fit.
                    self._inverse = None
                self._install(kind, kind.set_up(self._shift))
            self._refreshes = self._refreshes + 1 if is_refresh else 0
            self._setup_work, self._spent_elsewhere = work, None
            self._refresh_after = work * policy.refresh_interval(kind, self._refreshes, self.need.definite)
            site.record(
                kind.name,
                "refreshed" if is_refresh else "built",
                kind.description,
                time.perf_counter() - start,
            )
        except FAILURES as error:
            self._fail(
                kind,
                error,
                "refused" if isinstance(error, TooLarge) else "failed",
                time.perf_counter() - start,
            )
        finally:
            site.announce("solving")

    def _fail(self, kind: Kind, error: Exception, outcome: str, seconds: float = 0.0) -> None:
        """The run goes on with what it had."""
        if is_from_operator(error):
            raise error
        # Without its traceback, which holds matrices.
        self._failed[kind] = error.with_traceback(None)
        self.site.record(kind.name, outcome, f"{kind.description}: {str(error) or 'out of memory'}", seconds)
        if self._kind is not None and (self._inverse is None or self._kind.lifetime is Lifetime.POINT):
            self._install(None, None)

    def _install(self, kind: Kind | None, inverse: Inverse | None) -> None:
        if kind is not None and kind is not self._kind:
            self._first_at, self._strength = self.site.visits, max(self._strength, kind.strength)
        keeps_rate = (
            kind is not None and kind is self._kind and kind.is_relaxation and kind.lifetime is Lifetime.LONG
        )
        self._kind, self._inverse = kind, inverse
        self._built_at, self._updated_at = self.site.visits, -1
        self._pausing = Pausing(self._work)
        self._work.restart(0 if inverse is None else inverse.work, keeps_rate)

    @cached_property
    def _raw(self) -> Vector:
        return self.site.space.take()

    def _apply(self, r: Vector, out: Vector) -> None:
        """Raises NotDefinite if the result cannot be used."""
        space, is_first = self.site.space, self.applied is None
        if self._given is not None:
            self.applied = "user"
            self._given(r, out)
            self._energy = space.dot(r, out) if self.need.definite else math.nan
        elif self._kind is not None and self._inverse is not None:
            self.applied, projects = self._kind.name, self._projects and not self._inverse.is_tangent
            try:
                self._inverse.apply(r, self._raw if projects else out)
            except FAILURES as error:
                self._drop(error)
                raise NotDefinite from None
            self.site.hold_resting(self._raw if projects else out)
            if projects:
                self.site.point.project(self._raw, out)
        else:
            out[:] = r
            return
        square = space.dot(out, out)
        # Later vectors may be rounding errors that are normal to the manifold. Zero is their right image.
        is_lost = is_first and square == 0 and space.dot(r, r) > 0
        if is_lost or not math.isfinite(square):
            self.reject(UNUSABLE)
            raise NotDefinite

    def _drop(self, error: Exception) -> None:
        """A set-up can also fail in use, as when the process that holds its factors is killed."""
        assert self._kind is not None
        self._inverse = None
        self._fail(self._kind, error, "dropped")
