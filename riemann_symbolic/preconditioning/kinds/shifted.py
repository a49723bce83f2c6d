"""Factors of one shifted matrix for each column: far smaller than those of the coupled matrix."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..costs import MANY, SERIAL
from ..factors.direct import Factorizer
from ..factors.library import Matrix
from ..factors.schur import Array, Solve
from ..interface import Inverse
from ..systems.bordering import bordered_columns
from ..systems.columns import ColumnSystems
from ..systems.separate import Separate
from .common import assign
from .factorization import ExactFactorization


class ShiftedLU(ExactFactorization[Separate]):
    method = "shifted LU factors"

    def __init__(self, form: Separate) -> None:
        super().__init__(form)
        self.copies = max(columns for _, columns in self.site.layout.shapes)

    def applies(self) -> bool:
        is_needed = self.copies > 1 or self.form.is_two_sided
        return self.form.applies and is_needed and not self.need.definite

    def matrices(self) -> list[Matrix]:
        return [systems.matrix(0) for systems in self.form.systems()]

    def iterations(self) -> float:
        return 0 if self.form.is_faithful else MANY

    def set_up(self, shift: float) -> Inverse:
        return self.form.joined(self.columns_of)

    def columns_of(self, k: int, systems: ColumnSystems) -> Inverse:
        terms = self.form.one_sided[k]
        return Columns(systems, self.factorizer(k), lambda: terms.normals(self.site.point))


class Columns(Inverse):
    """The exact inverse on the tangent space, if `normals` gives the constraints."""

    def __init__(
        self,
        systems: ColumnSystems,
        factorizer: Factorizer,
        normals: Callable[[], tuple[Array, list[Array]] | None],
    ) -> None:
        self._forth, self._back, self._normals = systems.forth, systems.back, normals
        factors = [
            factorizer.factorize(systems.matrix(j), may_be_singular=True) for j in range(systems.shape[1])
        ]
        self._solves, self.work = [f.solve for f in factors], SERIAL * sum(f.entries for f in factors)
        self._constrained: Solve | None = None

    def update(self) -> None:
        if (normals := self._normals()) is not None:
            self._constrained = bordered_columns(self._solves, self._forth, self._back, *normals)

    def apply(self, b: Array, out: Array) -> None:
        if self._constrained is not None:
            assign(out, self._constrained(b))
        else:
            pairs = zip(self._solves, (b @ self._forth).T, strict=True)
            assign(out, np.column_stack([solve(column) for solve, column in pairs]) @ self._back)
