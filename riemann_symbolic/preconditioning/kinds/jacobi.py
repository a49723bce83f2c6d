"""The diagonal, column by column after the small matrices on the right are diagonalised."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...errors import SetupFailed
from ...linear.vectors import Workspace
from ..costs import FEW, SERIAL
from ..factors.schur import Array
from ..interface import Cost, Inverse
from ..systems.columns import ColumnSystems
from ..systems.form import Form
from .common import OnForm, assign

# A diagonal that varies by less than this is not worth dividing by.
_WORTH_SCALING = 10.0


class Jacobi(OnForm[Form]):
    name, method, strength, is_relaxation = "jacobi", "the diagonal", 1, True

    def applies(self) -> bool:
        return self.form.applies

    def estimates(self) -> Iterator[Cost]:
        if not self.form.is_two_sided and self._is_badly_scaled:
            # Blocks do better, where there are any.
            yield Cost(self.setup_work(), 0 if self.form.is_faithful else FEW * self.plain_work)

    @cached_property
    def _is_badly_scaled(self) -> bool:
        """Within a column: scaling whole columns saves about as much as it costs."""
        diagonals = ((systems.positive_diagonals(), systems.span) for systems in self.form.systems())
        return any(
            (span.max(d, axis=0) > _WORTH_SCALING * span.min(d, axis=0)).any() for d, span in diagonals
        )

    def setup_work(self) -> float:
        return self.form.assembly_work

    def set_up(self, shift: float) -> Inverse:
        return self.form.joined(lambda k, systems: Diagonal(systems, self.site.space))


class Diagonal(Inverse):
    is_definite = True

    def __init__(self, systems: ColumnSystems, space: Workspace) -> None:
        self._space = space
        self.forth, self.back = systems.forth, systems.back
        self.reciprocals = 1 / systems.positive_diagonals()
        if not systems.span.all(np.isfinite(np.square(self.reciprocals))):
            raise SetupFailed("the diagonal's reciprocals overflow")
        self.scaling = self.reciprocals[:, 0]
        self.work = systems.span.sum(self.reciprocals.size) * SERIAL * (1 if systems.shape[1] == 1 else 4)

    def apply(self, b: Array, out: Array) -> None:
        if b.size == self._space.size == len(b):
            self._space.multiply(out.reshape(-1), b.reshape(-1), self.reciprocals.reshape(-1))
        elif b.shape[1] == 1:
            np.multiply(b, self.reciprocals, out=out)
        else:
            assign(out, (b @ self.forth * self.reciprocals) @ self.back)
