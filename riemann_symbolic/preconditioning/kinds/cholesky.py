"""Factors of a symmetric matrix, shifted until their pivots prove it definite."""

from __future__ import annotations

from collections.abc import Iterable

from ..costs import FEW
from ..factors.direct import Factorizer
from ..factors.library import Factors, Matrix
from ..factors.schur import Array
from ..interface import Inverse
from ..systems.columns import ColumnSystems
from ..systems.form import Form
from .common import Shared, first_that_works
from .factorization import Factorization

# The diagonal grows by this share of each row, so that a semidefinite matrix, such as a graph's, has factors.
_REGULARITY = 1e-13


class Cholesky(Factorization[Form]):
    method = "Cholesky factors"

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        self._caution, self._is_near = 1.0, form.starts_near

    def applies(self) -> bool:
        # A graph has factors of its own.
        return self.need.definite and self.form.applies and not self.form.is_graph

    def matrices(self) -> list[Matrix]:
        return [systems.matrix(0) for systems in self.form.systems()]

    def iterations(self) -> float:
        return FEW * self.form.rounds(is_exact=True)

    def iteration_work(self, entries: float) -> float:
        return self.form.solve_work(entries)

    def set_up(self, shift: float) -> Inverse:
        inverse = self.form.joined(self._factors)
        self._is_near = True
        return inverse

    def _factors(self, k: int, systems: ColumnSystems) -> Inverse:
        # Near a minimum the multiplier is within the residual of making the matrix definite.
        nearness = 2 * self._caution * self.site.point.residual_norm / self.site.length
        candidates = systems.definite_candidates(nearness if self._is_near else None, _REGULARITY)
        inverse = _DefiniteFactors(systems, candidates, self.factorizer(k), self.form.is_one_system)
        self._caution *= 10 ** (inverse.attempts - 1)
        return inverse


class _DefiniteFactors(Shared):
    def __init__(
        self, systems: ColumnSystems, candidates: Iterable[Matrix], factorizer: Factorizer, is_alone: bool
    ) -> None:
        super().__init__(systems, is_alone)
        self.attempts = 0

        def build(matrix: Matrix) -> Factors:
            self.attempts += 1
            return factorizer.factorize(matrix)

        self.factors = first_that_works(build, candidates)
        self.work = self.factors.entries * (2 + systems.shape[1] // 3)

    def apply(self, b: Array, out: Array) -> None:
        self.factors.solve_into(b if self.factor is not None else b @ self.right, out)
        if not self.is_alone:
            out *= self.factor or 1.0
