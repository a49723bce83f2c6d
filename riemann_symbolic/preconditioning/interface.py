"""What every kind of preconditioner provides, and what it may ask of a run."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from ..linear.krylov import Preconditioner, Vector
from ..linear.vectors import Workspace
from ..manifolds import Manifold
from ..native.clock import Clock
from ..runtime.binding import Binding, Layout
from ..runtime.point import Point
from ..runtime.variables import Variables


class Site(Protocol):
    """The run that is being served."""

    point: Point
    # Changes whenever the point does.
    visits: int
    # The last visit that changed some rows' scales beyond what an earlier set-up can serve.
    rescaled_at: int
    length: float
    is_bounded: bool
    binding: Binding
    layout: Layout
    variables: Variables
    manifolds: list[Manifold]
    space: Workspace
    clock: Clock

    @property
    def products(self) -> int: ...

    def hold_resting(self, step: Vector) -> None:
        """Zeroes it in the entries that rest on a boundary."""

    def seconds_left(self) -> float: ...

    def check_time(self) -> None: ...

    def announce(self, activity: str) -> None: ...

    def tick(self, residual: float) -> None: ...

    def record(self, preconditioner: str, outcome: str, detail: str, seconds: float) -> None: ...


class Need(NamedTuple):
    """What a Krylov method asks of its preconditioner."""

    # Symmetric and positive definite, for CG and MINRES.
    definite: bool = False
    # Whether it may vary from one application to the next, as flexible GMRES allows.
    may_vary: bool = False
    # Whether the operator is Levenberg and Marquardt's ∇X*∇X + shift·I.
    damped: bool = False


class Price(NamedTuple):
    """In the units of `ledger`: the work of a set-up, and of the iterations that a solve then needs."""

    setup: float
    solves: float = 0.0

    @property
    def total(self) -> float:
        return self.setup + self.solves


class Inverse(ABC):
    """A preconditioner that is set up. `work` counts the entries that one application touches."""

    work: float
    is_definite = False
    # Whether one application at the point of its set-up solves Newton's equation.
    is_exact = False
    # Whether its results need no projection.
    is_tangent = False
    # The factor of each row, if it is diagonal.
    scaling: np.ndarray | None = None
    # Whether springs stand in for the pivots that a symmetry leaves zero.
    is_anchored = False
    # Whether the derivative proved indefinite, so that this is of a matrix near it.
    is_modified = False
    # The inverse of the Euclidean variables' own block, if there are others too. It raises SetupFailed.
    flat_block: Preconditioner | None = None

    @abstractmethod
    def apply(self, b: np.ndarray, out: Vector) -> None:
        """The caller projects the result onto the tangent space."""

    def follow(self) -> None:  # noqa: B027
        """Updates whatever is cheap to update. Called before the first solve at each point."""

    def moved(self, site: Site | None) -> Inverse | None:
        """The same for another run of the problem, or for none yet. None if it is tied to its own."""
        return None


class Kind(ABC):
    """One way to precondition one run."""

    # As `preconditioner=` and the history spell it. Several kinds may share one.
    name: ClassVar[str]
    # A run moves on only to a stronger kind.
    strength: int
    # A stopgap is cheap, but leaves most of the ill-conditioning. Any other kind that is due goes first.
    is_stopgap = False
    # Whether a set-up is worthless at another point.
    is_fleeting = False
    # Whether one that wears out within a step will do so in every step.
    is_brittle = False
    # Whether solves may turn out to be faster without it.
    may_pause = False
    # Whether it can be worse than none, on a matrix that does not suit it.
    may_diverge = False
    # Whether a trust region should shift its model while this is applied. Without a preconditioner, CG's
    # early steps avoid nearly flat directions; one that inverts the flat rows exactly takes that away.
    wants_shift = False

    @property
    @abstractmethod
    def description(self) -> str:
        """For the user's report."""

    @abstractmethod
    def applies(self) -> bool:
        """What it needs: whether it can serve this run at all."""

    @abstractmethod
    def quotes(self) -> Iterator[Price]:
        """What it costs: estimates, each dearer to work out than the last. None if it would not help.

        Raises SetupFailed if it is out of the question.
        """

    @abstractmethod
    def setup_work(self) -> float: ...

    @abstractmethod
    def set_up(self, shift: float) -> Inverse:
        """At the current point, for the operator plus shift·I, if it minds a shift. Raises SetupFailed."""

    def is_wanted_at_once(self) -> bool:
        return False

    def retreat(self) -> bool:
        """Its set-up was not definite after all. Gives whether another would be more careful."""
        return False

    def loyalty(self) -> float:
        """How many times its own price a successor must be expected to save."""
        return 1.0

    def shelf_life(self, refreshes: int) -> float:
        """A set-up is kept until this many times its work has gone on iterations.

        By default that grows, since refreshing one that stays as good would never end.
        """
        return 4.0 * 2**refreshes
