"""What a library of factorisations provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from enum import Enum
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from .fill import Fill

Matrix: TypeAlias = csr_array | np.ndarray


class Pivots(Enum):
    # On the diagonal. The factorisation fails unless they are all positive.
    DEFINITE = "definite"
    # On the diagonal, which keeps the fill of a symmetric order but may be unstable.
    STATIC = "static"
    # Wherever stability wants them.
    FREE = "free"


class Analysis(NamedTuple):
    """What depends on the pattern alone, and so serves every Newton step."""

    pivots: Pivots
    order: np.ndarray | None
    fill: Fill
    # Where in the order each independent group of unknowns begins, and then those that join them.
    branches: np.ndarray | None = None


class Factors(ABC):
    entries: float

    @abstractmethod
    def solve(self, b: np.ndarray) -> np.ndarray:
        """For a vector or a block of columns, of the matrix's own type."""

    def solve_into(self, b: np.ndarray, out: np.ndarray) -> None:
        """For contiguous blocks of columns. They may be complex where the matrix is real."""
        out[...] = self.solve(b)


class Library(ABC):
    """It has no state, so that it can be sent to another process."""

    name: str
    # In the units of `costs`: the work of ordering, per stored entry; and of factorising, per entry of the
    # factors and per multiply-add.
    order_work: float
    entry_work: float
    flop_work: float
    # Whether its analysis knows the fill of free pivots, and not only a bound.
    counts_pivots = True
    # With up to this many entries no fill does harm, and an analysis takes longer than the factorisation.
    orders_itself_up_to = 0

    @abstractmethod
    def analyse(self, matrix: Matrix, pivots: Pivots) -> Analysis:
        """Raises TooLarge for a matrix that the library cannot take."""

    @abstractmethod
    def factorize(self, matrix: Matrix, analysis: Analysis) -> Factors:
        """Raises SetupFailed."""

    def work(self, fill: Fill) -> float:
        return self.entry_work * fill.entries + self.flop_work * fill.flops
