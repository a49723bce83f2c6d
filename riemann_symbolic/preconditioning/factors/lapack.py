"""Dense factorisations."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg as la

from ...compiler.evaluation.evaluate import dense
from ...errors import SetupFailed
from ..costs import MULTIPLY_ADD, WRITE
from .fill import Fill
from .library import Analysis, Factors, Library, Matrix, Pivots


class Lapack(Library):
    name, order_work, entry_work, flop_work = "LAPACK", 0, WRITE, MULTIPLY_ADD

    def analyse(self, matrix: Matrix, pivots: Pivots) -> Analysis:
        n = float(matrix.shape[0])
        return Analysis(pivots, None, Fill(n * n, n**3 / 3))

    def factorize(self, matrix: Matrix, analysis: Analysis) -> Factors:
        array = dense(matrix)
        if analysis.pivots is Pivots.DEFINITE:
            try:
                return _Dense(partial(la.cho_solve, la.cho_factor(array, check_finite=False)), array.size)
            except la.LinAlgError:
                raise SetupFailed("the matrix is not positive definite") from None
        lu, pivots, singular = la.get_lapack_funcs("getrf", [array])(array)
        if singular:
            raise SetupFailed("the matrix is singular")
        return _Dense(partial(la.lu_solve, (lu, pivots)), array.size)


class _Dense(Factors):
    def __init__(self, solve: Callable[..., np.ndarray], entries: int) -> None:
        self._solve, self.entries = solve, entries

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._solve(b, check_finite=False)
