"""What several kinds share."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from ..interface import Inverse, Kind, SetupFailed
from ..systems.columns import Array, ColumnSystems
from ..systems.form import Form

Built = TypeVar("Built")


class OnForm(Kind):
    def __init__(self, form: Form) -> None:
        self.form, self.site, self.need = form, form.site, form.need


def first_that_works(build: Callable[[Any], Built], matrices: Iterable[Any]) -> Built:
    failure = SetupFailed("there is no matrix to try")
    for matrix in matrices:
        try:
            return build(matrix)
        except SetupFailed as error:
            failure = error
    raise failure


def assign(out: Array, value: Array) -> None:
    out[...] = value if out.dtype.kind == "c" else value.real


class Shared(Inverse):
    """One definite matrix for all columns: shifted until they are definite, the systems coincide.

    Alone in a problem, a constant factor does not matter to the Krylov method, and its pass is saved.
    """

    def __init__(self, systems: ColumnSystems, is_alone: bool) -> None:
        self.is_alone = is_alone
        self.right = systems.forth @ systems.back / systems.unit
        self.right = self.right.real if systems.is_real else self.right
        size = float(self.right.trace().real) / len(self.right)
        self.factor = (
            size if np.allclose(self.right, size * np.eye(len(self.right)), 0, 1e-10 * size) else None
        )
