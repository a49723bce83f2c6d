"""Factors of a symmetric matrix, shifted until their pivots prove it definite."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..factors.direct import Factors, factorize
from ..interface import Inverse
from ..systems.columns import Array, ColumnSystems
from ..systems.groups import Group
from .common import Shared, first_that_works
from .factorization import Factorization


class Cholesky(Factorization):
    _caution, _is_first = 1.0, True

    def applies(self) -> bool:
        return self.need.definite and not self.form.is_empty

    def set_up(self) -> Inverse:
        self.require_memory()
        inverse = self.form.joined(self._factors)
        self._is_first = False
        return inverse

    def _factors(self, group: Group, systems: ColumnSystems) -> Inverse:
        # Near a minimum the multiplier is within the residual of making the matrix definite.
        nearness = 2 * self._caution * self.site.point.residual_norm / self.site.length
        inverse = DefiniteFactors(systems, None if self._is_first else nearness, len(self.form.groups) == 1)
        self._caution *= 10 ** (inverse.attempts - 1)
        return inverse


class DefiniteFactors(Shared):
    def __init__(self, systems: ColumnSystems, nearness: float | None, is_alone: bool) -> None:
        super().__init__(systems, is_alone)
        self.attempts = 0

        def build(matrix: Any) -> Factors:
            self.attempts += 1
            return factorize(matrix, definite=True)

        self.factors = first_that_works(build, systems.definite_candidates(nearness, regularity=1e-13))
        self.work = self.factors.entries * (2 + systems.shape[1] // 3)

    def apply(self, b: Array, out: Array) -> None:
        b = b if self.factor is not None else b @ self.right
        if self.factors.symmetric is None:
            out[...] = self.factors.solve(b)
        else:
            self.factors.symmetric.solve_into(b.view(np.float64), out.view(np.float64))
        if not self.is_alone:
            out *= self.factor or 1.0
