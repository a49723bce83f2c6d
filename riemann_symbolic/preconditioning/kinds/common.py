"""What several kinds share."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import numpy as np

from ...errors import SetupFailed, TooLarge
from ..factors.schur import Array, Solve
from ..interface import Inverse, Kind, Site
from ..systems.bordering import Border, bordered
from ..systems.columns import ColumnSystems
from ..systems.coupled import Coupled, border
from ..systems.form import Form
from ..systems.nodes import Nodes

Built = TypeVar("Built")
AnyForm = TypeVar("AnyForm", bound=Form)


class OnForm(Kind, Generic[AnyForm]):
    # Words for the report.
    method: str

    def __init__(self, form: AnyForm) -> None:
        self.form, self.site, self.need = form, form.site, form.need
        self.plain_work = form.plain_work

    @property
    def description(self) -> str:
        return f"{self.method} of {self.form.description}"


def first_that_works(build: Callable[[Any], Built], matrices: Iterable[Any]) -> Built:
    failure = SetupFailed("there is no matrix to try")
    for matrix in matrices:
        try:
            return build(matrix)
        except TooLarge:
            raise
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

    def moved(self, site: Site | None) -> Inverse:
        return self


class Bordered(Inverse):
    """A solver for the coupled matrix, with its low-rank terms and the current point's constraints."""

    def __init__(self, form: Coupled, nodes: Nodes, solve: Solve, work: float) -> None:
        self._site: Site | None = form.site
        self._nodes, self._low_rank = nodes, form.whole().low_rank(nodes)
        self._inner = self._solve = solve
        self.work = work

    def moved(self, site: Site | None) -> Inverse:
        other = copy.copy(self)
        other._site = site
        return other

    def update(self) -> None:
        assert self._site is not None
        found = border(self._site, self._nodes, self._low_rank)
        # Low-rank terms stay those of the set-up, like the matrix.
        if found.normals.size or self._solve is self._inner:
            self._solve = bordered(self._inner, self._adapted(found))

    def _adapted(self, found: Border) -> Border:
        return found

    def apply(self, b: Array, out: Array) -> None:
        out[...] = self._solve(b)
