"""Holds the preconditioner of an eigenproblem's subspace steps, which is applied to panels of residuals."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from ..errors import DataError, SetupFailed
from ..linear.panels import Panel
from ..native.spans import total_of
from .control import FAILURES, NOT_DEFINITE, UNUSABLE, Choice, Preconditioning
from .interface import Host, Kind
from .kinds import kinds_for_panels
from .systems.matrix_free import outweighs_matrices
from .systems.pencil import Shifted
from .work import WorkCount

# While Ritz values still collapse, residuals fall this many times as fast as they later will.
_COLLAPSE = 2.0


def serves_panels(choice: Choice, rows: int) -> bool:
    """A user's function takes whole tangents, and blocks couple the columns."""
    if choice is None or isinstance(choice, str):
        return choice != "block-jacobi"
    return getattr(choice, "shape", None) == (rows, rows)


class PanelPreconditioning(Preconditioning):
    def __init__(self, site: Host, choice: Choice, form: Shifted) -> None:
        self.form, is_name = form, choice is None or isinstance(choice, str)
        self._operator = None if is_name else aslinearoperator(choice)
        super().__init__(site, choice if is_name else None, form.need)

    def _new_work_count(self) -> WorkCount:
        form, size = self.form, total_of(self.site.layout.size)
        return WorkCount(size, form.plain_work, form.assembly_work, _COLLAPSE * form.windows)

    @cached_property
    def _is_mostly_matrix_free(self) -> bool:
        pencil = self.form.pencil
        return pencil.b is None and outweighs_matrices(pencil.a, self.form.davidson.basis.panels.dtype)

    def _every_kind(self) -> list[Kind]:
        return kinds_for_panels(self.form)

    @property
    def _is_stale(self) -> bool:
        return self._spent_elsewhere is not None or self.form.is_singular

    @property
    def name(self) -> str | None:
        return "user" if self._operator is not None else None if self._kind is None else self._kind.name

    @property
    def scaling(self) -> np.ndarray | None:
        return None if self._inverse is None else self._inverse.scaling

    def count(self, work: float, residual: float) -> bool:
        """Counts work towards a goal of 1. True means that the solve should make way for a set-up."""
        self.site.check_time()
        return self._work.add(work, residual) and self._review(has_stalled=False)

    def solve(self, residuals: Panel, out: Panel) -> float | None:
        """Gives the work, or None if nothing stronger than a diagonal is held."""
        if self._operator is not None:
            out[...] = self._operator @ residuals.copy()
            if not self._is_usable(out):
                self._operator = None
                self.site.record("user", "dropped", UNUSABLE, 0.0)
                return None
            if (self.form.span.sum(np.einsum("ij,ij->j", residuals.conj(), out).real) < 0).any():
                raise DataError(NOT_DEFINITE)
            return self.form.plain_work
        if self._inverse is None or self.scaling is not None:
            return None
        try:
            self._inverse.apply(residuals, out)
            if not self._is_usable(out):
                raise SetupFailed(UNUSABLE)
        except FAILURES as error:
            self._drop(error)
            return None
        return self._inverse.work

    def _is_usable(self, panel: Panel) -> bool:
        return bool(0 < self.form.davidson.basis.panels.norms(panel).sum() < np.inf)
