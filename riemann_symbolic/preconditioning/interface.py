"""What every kind of preconditioner provides, and what it may ask of a run."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from ..linear.krylov import Vector
from ..linear.vectors import Workspace
from ..manifolds import Manifold
from ..runtime.binding import Binding, Layout
from ..runtime.point import Point
from ..runtime.variables import Variables


class SetupFailed(ArithmeticError):
    """A preconditioner could not be built for this matrix."""


class Site(Protocol):
    """The run that is being served."""

    point: Point
    # Changes whenever the point does.
    visits: int
    length: float
    is_bounded: bool
    binding: Binding
    layout: Layout
    variables: Variables
    factors: list[Manifold]
    space: Workspace

    def check_time(self) -> None: ...

    def announce(self, activity: str) -> None: ...

    def tick(self, residual: float) -> None: ...


class Need(NamedTuple):
    """What a Krylov method asks of its preconditioner."""

    # Symmetric and positive definite, for CG and MINRES.
    definite: bool = False
    # The damping μ, by reference, if the operator is Levenberg and Marquardt's ∇X*∇X + μ²I.
    damping: Sequence[float] = ()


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

    @abstractmethod
    def apply(self, b: np.ndarray, out: Vector) -> None:
        """The caller projects the result onto the tangent space."""

    def follow(self) -> None:  # noqa: B027
        """Updates whatever is cheap to update. Called before the first solve at each point."""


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
    # How many times its own price a successor must be expected to save.
    loyalty = 1.0

    @abstractmethod
    def applies(self) -> bool:
        """What it needs: whether it can serve this run at all."""

    @abstractmethod
    def quotes(self) -> Iterator[Price]:
        """What it costs: estimates, each dearer to work out than the last. None if it would not help."""

    @abstractmethod
    def setup_work(self) -> float: ...

    @abstractmethod
    def set_up(self) -> Inverse:
        """At the current point. Raises SetupFailed."""

    def is_wanted_at_once(self) -> bool:
        return False
