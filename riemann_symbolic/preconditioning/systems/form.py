"""A form is one way to lay the derivative out as matrices. Several kinds of preconditioner can use each."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..costs import CYCLE_PRODUCTS, plain_work
from ..interface import Inverse, Need, Site
from .columns import ColumnSystems


class Form(ABC):
    # Words for the report, and whether it spans all variables and columns.
    description: str
    is_coupled: bool
    # What it adds to the strength of a kind.
    rank = 0
    # The stored entries of its large matrices, or an estimate.
    entries: float
    # Whether a first factorisation should already try the least shift.
    starts_near = False
    is_two_sided = False
    # In the units of `costs`, an iteration's work that does not grow with its preconditioner's.
    outer_work = 0.0
    # The groups of columns that are worked on one after the other.
    windows = 1.0

    def __init__(self, site: Site, need: Need) -> None:
        self.site, self.need = site, need
        self.derivation = site.binding.program.derivation
        # Those that share one matrix.
        self.columns = 1 if self.is_coupled else site.layout.shapes[0][1]

    @cached_property
    def plain_work(self) -> float:
        return plain_work(self.site, 2 if self.need.damped else 1)

    @property
    def cycle_work(self) -> float:
        """Of an iteration with a multigrid cycle."""
        return CYCLE_PRODUCTS * self.plain_work

    def solve_work(self, entries: float) -> float:
        """Of an iteration with factors of so many entries."""
        return 2 * self.plain_work + entries * (3 + self.columns // 2)

    def rounds(self, is_exact: bool) -> float:
        """A run's iterations as a multiple of those of one linear solve, with exact solves or with cycles."""
        return 1.0

    def iterate(self) -> np.ndarray | None:
        """If there is one variable."""
        site = self.site
        return site.point.blocks[0].reshape(site.layout.shapes[0]) if len(site.manifolds) == 1 else None

    @property
    def is_faithful(self) -> bool:
        """Whether it leaves out nothing but a few constraints."""
        return False

    @property
    def is_graph(self) -> bool:
        return False

    @property
    def is_one_system(self) -> bool:
        return self.is_coupled or len(self.site.manifolds) == 1

    @property
    def has_scattered_data(self) -> bool:
        """Whether it is known, without a costly assembly, to suit neither multigrid nor a factorisation."""
        return False

    @property
    def has_dense_data(self) -> bool:
        is_large = self.derivation.scales.is_large
        return any(
            is_large(block.left) and not block.left.sparse for block in self.derivation.structure.blocks
        )

    @property
    @abstractmethod
    def applies(self) -> bool:
        """Whether it has anything to offer to a kind that can use either form."""

    @property
    @abstractmethod
    def assembly_work(self) -> float: ...

    @abstractmethod
    def systems(self) -> list[ColumnSystems]:
        """At the current point. Raises SetupFailed."""

    @abstractmethod
    def joined(self, build: Callable[[int, ColumnSystems], Inverse]) -> Inverse:
        """One preconditioner for flat vectors, from one for each of the systems and its number."""
