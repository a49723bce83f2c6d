"""Turns a window's residuals into the basis's next panel: an approximate Newton step for each pair."""

from __future__ import annotations

import numpy as np

from ...linear.davidson import Davidson, Window
from ...linear.panels import Panel
from ...preconditioning.control import Choice
from ...preconditioning.panels import PanelPreconditioning
from ...preconditioning.systems.pencil import Shifted
from .. import tuning
from ..state import State
from ..verdict.rounding import EPSILON
from .polynomial import Polynomial


class Corrections:
    """A strong preconditioner is applied once, since the basis then does the work of a Krylov method.

    Without one, an iteration of the basis costs many products, and a polynomial takes them first.
    """

    def __init__(self, state: State, davidson: Davidson, choice: Choice) -> None:
        self.davidson, self.form = davidson, Shifted(state, davidson)
        self.preconditioning = PanelPreconditioning(state, choice, self.form)
        state.carry(self.preconditioning)
        pencil = davidson.pencil
        factors, is_mass_sparse = pencil.a.sparse_factors, pencil.b is None or pencil.b.sparse_factors
        can_assemble = choice is not None and factors and (pencil.b is None or len(factors) == 1)
        self._factors = factors if can_assemble and is_mass_sparse else None
        self._polynomial: Polynomial | None = None
        self.columns_applied, self.solver = 0, "rayleigh-ritz"

    def __call__(self, window: Window, distance: float) -> Panel:
        """`distance` is how many times the residuals are too large."""
        basis, form, preconditioning = self.davidson.basis, self.form, self.preconditioning
        form.distance = min(distance, 1 / EPSILON)
        preconditioning.before_solve(1.0)
        out, self.solver = basis.take(), "rayleigh-ritz"
        if (work := preconditioning.solve(window.residuals, out)) is not None:
            self._polynomial = None
            basis.give_back(window.residuals)
        else:
            basis.give_back(out)
            out, work = window.residuals, self._iterate(window)
        preconditioning.count(work + form.plain_work + form.outer_work, distance)
        return out

    def _iterate(self, window: Window) -> float:
        """In place; gives the work that is not counted yet."""
        form, scaling, width = self.form, self.preconditioning.scaling, self.davidson.width
        if self._factors and (scaling is None or len(self._factors) == 1) and tuning.paths.chebyshev:
            polynomial = self._polynomial
            if polynomial is None or polynomial.scaling is not scaling or polynomial.is_stale:
                polynomial = self._polynomial = Polynomial(form, self._factors, scaling, window)
            products, self.solver = polynomial.correct(window) - 1, "chebyshev"
            self.columns_applied += products * width
            return products * polynomial.step_work
        if scaling is not None:
            np.multiply(window.residuals, scaling[:, None], out=window.residuals)
        return 0.0
