"""The matrix A − σB of an eigenproblem, with a shift that its Ritz values suggest."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ...compiler.assembly.linear_maps import plus_diagonal
from ...compiler.evaluation.evaluate import is_sparse, matrix_sum
from ...linear.davidson import Davidson
from ...linear.operators import Dense, Operator, Sum
from ...native.spans import total_of
from ..costs import PANEL_CALL, WRITE
from ..interface import Inverse, Need, Site
from ..rows import is_scattered, nudge, rows_of
from .columns import ColumnSystems, Part, positive_sum
from .form import Form
from .terms import product_entries

# The lowest eigenvalue rarely lies more than this many residuals below its Ritz value. A shift that is nearer
# than this share of the wanted values' spread gains nothing more.
_RESIDUALS, _NEAREST = 2.0, 0.05
# A shift within this share of the spread makes the matrix singular, and its null vectors swamp every solve.
_SINGULAR = 1e-6
# A shift that fails is moved this many times as far, so many times.
_FURTHER, _TRIES = 8.0, 12
# A bolder shift is worth its risk if it leaves this share of the wanted values' distance.
_WORTH_RISKING = 0.5
# An iteration's passes over the basis, and the products with A that a cycle on a panel costs.
_PASSES, _CYCLE = 4, 5
# Iterations, as multiples of a linear solve's: a window's with multigrid; the first's and a later one's with
# exact solves.
_PER_WINDOW, _FIRST_EXACT, _LATER_EXACT = 1.3, 0.45, 0.25
# Those gain this power of e, and no run is planned to gain less than this one.
_GAIN, _LEAST_GAIN = 22.0, 5.0


def _matrices(operator: Operator) -> Iterator[tuple[complex, list[Any]]]:
    """The terms that can be assembled, each as a factor and a product."""
    if isinstance(operator, Sum):
        yield from ((c * own, chain) for c, term in operator.terms for own, chain in _matrices(term))
    elif isinstance(operator, Dense):
        yield 1.0, [operator.matrix]
    elif (chain := operator.sparse_factors) and product_entries(chain) < np.inf:
        yield 1.0, chain


def _assembled(terms: list[tuple[complex, list[Any]]]) -> Any:
    products = [(c, reduce(lambda a, b: a @ b, chain)) for c, chain in terms]
    return matrix_sum([matrix if c == 1 else c * matrix for c, matrix in products], (0, 0))


class Shifted(Form):
    description, is_coupled, starts_near = "the shifted pencil", False, True
    is_faithful = is_one_system = True

    def __init__(self, site: Site, davidson: Davidson) -> None:
        super().__init__(site, Need(definite=True))
        self.davidson, self.pencil, width = davidson, davidson.pencil, davidson.width
        self.rows, self.span = davidson.basis.panels.rows, davidson.basis.panels.span
        works = [site.binding.ranks.sum(operator.work(width)) for operator in self.pencil[1:3] if operator]
        self.plain_work, self._product_work = sum(works), works[0]
        self.outer_work = PANEL_CALL + _PASSES * total_of(self.rows) * davidson.capacity
        self.columns, self.windows = width, davidson.wanted / width + 0.5
        # That of the last matrix that was offered.
        self.shift: float | None = None
        # How many times too large the residuals are.
        self.distance = math.exp(_GAIN)

    @cached_property
    def _terms(self) -> list[tuple[complex, list[Any]]]:
        return list(_matrices(self.pencil.a))

    @cached_property
    def entries(self) -> float:  # type: ignore[override]
        chains = [chain for _, chain in self._terms]
        return sum(map(product_entries, chains))

    @property
    def applies(self) -> bool:
        return bool(self._terms)

    @cached_property
    def has_scattered_data(self) -> bool:
        return not self.span.is_split and any(
            len(chain) > 1 and is_scattered(chain[0]) for _, chain in self._terms
        )

    @property
    def has_dense_data(self) -> bool:
        return any(not is_sparse(chain[0]) for _, chain in self._terms)

    @property
    def assembly_work(self) -> float:
        return PANEL_CALL + WRITE * self.entries

    def iterate(self) -> np.ndarray:
        return self.davidson.lowest(self.davidson.basis.panels.new(self.davidson.width))

    @property
    def cycle_work(self) -> float:
        return self.plain_work + self.outer_work + _CYCLE * self._product_work

    def solve_work(self, entries: float) -> float:
        return self.plain_work + self.outer_work + (2 + self.columns // 8) * entries

    def rounds(self, is_exact: bool) -> float:
        share = max(math.log(self.distance), _LEAST_GAIN) / _GAIN
        if is_exact:
            return share * (_FIRST_EXACT + _LATER_EXACT * (self.windows - 1))
        # Multigrid cannot prove a shift safe, and its iterations grow with the root of a safe one's distance.
        lowest, error, spread = self._estimates()
        beyond = lowest - _RESIDUALS * error - next(self.shifts(is_bold=False))
        return (
            share
            * _PER_WINDOW
            * self.windows
            * float(np.sqrt(1 + max(beyond, 0.0) / (spread + error or np.inf)))
        )

    @cached_property
    def _a(self) -> Part:
        return Part(_assembled(self._terms), self.pencil.sign * np.eye(self.davidson.width), False)

    @cached_property
    def _b(self) -> Any:
        return np.ones(self.rows) if self.pencil.b is None else _assembled(list(_matrices(self.pencil.b)))

    @cached_property
    def masses(self) -> np.ndarray:
        return self._b if self._b.ndim == 1 else self._b.diagonal().real

    @cached_property
    def mean_mass(self) -> float:
        return self.span.mean(self.masses)

    @cached_property
    def _floors(self) -> tuple[float, float]:
        """A shift that is certainly below the spectrum, and one that probably is. Either may be −∞."""
        diagonal = self.pencil.sign * self._a.diagonal.real
        margins = diagonal - self._a.rows.couplings
        is_dominant = self.span.all(margins >= -1e-12 * np.abs(diagonal))
        certain = float(self.span.min(margins)) if self.pencil.b is None else 0.0 if is_dominant else -np.inf
        # Most matrices with a positive diagonal are stiffness matrices.
        return certain, max(certain, 0.0) if self.span.min(diagonal) >= 0 else certain

    def _estimates(self) -> tuple[float, float, float]:
        """The lowest Ritz value, its residual in the same units, and the spread of the wanted ones."""
        davidson = self.davidson
        values, error = davidson.ritz.values, davidson.norms[0] / np.sqrt(self.mean_mass)
        spread = values[min(davidson.wanted, len(values) - 1)] - values[0]
        return (
            float(values[0]),
            float(error),
            float(min(spread, max(abs(values[0]), values[davidson.wanted - 1] - values[0]))),
        )

    def shifts(self, is_bold: bool) -> Iterator[float]:
        """Falling. Bold ones are for a solver that can prove a matrix definite."""
        (lowest, error, spread), (certain, probable) = self._estimates(), self._floors
        if abs(lowest - probable) < _SINGULAR * spread:
            certain, probable = min(certain, lowest - _NEAREST * spread), lowest - _NEAREST * spread
        floor = probable if lowest + 1e-9 * (spread + error) > probable else certain
        distance = max(_RESIDUALS * error, _NEAREST * spread, 1e-12 * abs(lowest))
        if self.pencil.b is not None and floor == -np.inf:
            # Under a stiff B, a residual says little about the error.
            distance = max(distance, (_NEAREST if is_bold else 1.0) * abs(lowest))
        if is_bold:
            while distance + spread < _WORTH_RISKING * (lowest - floor + spread) < np.inf and distance:
                yield lowest - distance
                distance *= _FURTHER
        if floor > certain:
            yield floor
        for _ in range(_TRIES if is_bold or certain == -np.inf else 0):
            if lowest - distance <= certain:
                break
            if lowest - distance < floor or floor <= certain:
                yield lowest - distance
            distance *= _FURTHER
        if certain > -np.inf:
            yield certain

    @property
    def is_singular(self) -> bool:
        """Whether the last shift has turned out to be an eigenvalue."""
        if self.shift is None:
            return False
        lowest, _, spread = self._estimates()
        return abs(lowest - self.shift) < _SINGULAR * spread

    def matrix(self, shift: float, regularity: float = 0.0) -> Any:
        """sign·A − shift·B, whose diagonal grows by `regularity` times each row's size."""
        matrix, diagonal = self._a.left if self.pencil.sign > 0 else -self._a.left, np.zeros(self.rows)
        if self._b.ndim == 1:
            diagonal -= shift
        elif shift:
            matrix = matrix_sum([matrix, -shift * self._b], matrix.shape)
        if regularity:
            diagonal += nudge(self._a.rows.norms + abs(shift) * self.masses, regularity, self.span)
        return plus_diagonal(matrix, diagonal) if self.span.any(diagonal) else matrix

    def systems(self) -> list[ColumnSystems]:
        lowest = self.davidson.ritz.values[0]
        mass = Part(self._b, -lowest * np.eye(self.davidson.width), True)
        if self._b.ndim == 2:
            mass.rows = self._b_rows
        return [_Systems(self, [self._a, mass])]

    @cached_property
    def _b_rows(self) -> Any:
        return rows_of(self._b)

    def joined(self, build: Callable[[int, ColumnSystems], Inverse]) -> Inverse:
        return build(0, self.systems()[0])


class _Systems(ColumnSystems):
    def __init__(self, form: Shifted, parts: list[Part]) -> None:
        is_complex = form.davidson.basis.panels.dtype is np.complex128
        super().__init__(parts, None, (form.rows, form.davidson.width), True, is_complex)
        self._form = form

    @cached_property
    def largest(self) -> Part:
        """The one that dominates the diagonal."""
        return max(
            (part for part in self.parts if part.left.ndim == 2),
            key=lambda part: abs(part.right[0, 0]) * self.span.sum(np.abs(part.diagonal).sum()),
        )

    def positive_diagonals(self) -> np.ndarray:
        """One column serves all."""
        own, curvature = (part.diagonal.real * part.right[0, 0] for part in self.parts)
        return positive_sum(own, curvature, self.span)[:, None]

    def matrix(self, j: int) -> Any:
        return self._form.matrix(next(self._form.shifts(is_bold=True)), 1.0)

    def definite_candidates(
        self, nearness: float | None = None, regularity: float = 0.0, keeps_skew: bool = False
    ) -> Iterator[Any]:
        for shift in self._form.shifts(is_bold=nearness is not None):
            self._form.shift = None if nearness is None else shift
            yield self._form.matrix(shift, regularity)
