"""What every kind of preconditioner provides, and what it may ask of a run."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import Enum, auto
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
    """What a kind may read of the run that it serves."""

    point: Point
    # Changes whenever the point does.
    visits: int
    length: float
    binding: Binding
    layout: Layout
    manifolds: list[Manifold]
    space: Workspace

    @property
    def products(self) -> int: ...

    def check_time(self) -> None:
        """Raises if the run must end. Nothing else may depend on the clock."""


class Host(Site, Protocol):
    """What the holder of a run's preconditioner needs besides."""

    # The last visit that changed some rows' scales beyond what an earlier set-up can serve.
    rescaled_at: int
    variables: Variables
    clock: Clock

    def hold_resting(self, step: Vector) -> None:
        """Zeroes it in the entries that rest on a boundary."""

    def announce(self, activity: str) -> None: ...

    def tick(self, residual: float) -> None: ...

    def record(self, preconditioner: str, outcome: str, detail: str, seconds: float) -> None: ...


class Need(NamedTuple):
    """What a Krylov method asks of its preconditioner."""

    # Symmetric and positive definite, for CG and MINRES.
    definite: bool = False
    # Whether the operator is Levenberg and Marquardt's ∇X*∇X + shift·I.
    damped: bool = False


class Cost(NamedTuple):
    """In the units of `costs`: the work of a set-up, and of the iterations that a solve then needs."""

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
    # Whether it has replaced the pivots that a symmetry leaves zero.
    fixes_gauge = False
    # Whether the derivative proved indefinite, so that this is of a matrix near it.
    is_modified = False
    # The inverse of the Euclidean variables' own block, if there are others too. It raises SetupFailed.
    flat_block: Preconditioner | None = None

    @abstractmethod
    def apply(self, b: np.ndarray, out: Vector) -> None:
        """The caller projects the result onto the tangent space."""

    def update(self) -> None:  # noqa: B027
        """Brings whatever is cheap up to date. Called before the first solve at each point."""

    def moved(self, site: Site | None) -> Inverse | None:
        """The same for another run of the problem, or for none yet. None if it is tied to its own."""
        return None


class Lifetime(Enum):
    """How long a set-up serves while the point moves."""

    # It is renewed at every point, as far as the iterations' work allows.
    POINT = auto()
    # It inverts the derivative itself, so a fresh one also saves Newton steps.
    SHORT = auto()
    # It captures only what changes slowly.
    LONG = auto()


class Kind(ABC):
    """One way to precondition one run."""

    # As `preconditioner=` and the history spell it. Several kinds may share one.
    name: ClassVar[str]
    # A run moves on only to a stronger kind.
    strength: int
    lifetime = Lifetime.LONG
    # Relaxation is cheap, but leaves most of the ill-conditioning. Any other kind that is due goes first.
    is_relaxation = False
    # Whether it can be worse than none, on a matrix that does not suit it.
    may_diverge = False

    @property
    def is_scalable(self) -> bool:
        """Whether it is multigrid on a matrix that suits it."""
        return False

    @property
    @abstractmethod
    def description(self) -> str:
        """For the user's report."""

    @abstractmethod
    def applies(self) -> bool:
        """Whether it can serve this run at all."""

    @abstractmethod
    def estimates(self) -> Iterator[Cost]:
        """Each is sharper than the last, and dearer to work out. There are none if it would not help.

        Raises SetupFailed if it is out of the question.
        """

    @abstractmethod
    def setup_work(self) -> float: ...

    @abstractmethod
    def set_up(self, shift: float) -> Inverse:
        """At the current point, for the operator plus shift·I, if it minds a shift. Raises SetupFailed."""

    def is_wanted_at_once(self) -> bool:
        return False
