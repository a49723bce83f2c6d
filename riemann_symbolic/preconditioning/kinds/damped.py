"""(JᵀJ + μ²I)⁻¹ for Levenberg–Marquardt, from [[μI, J], [Jᵀ, −μI]], which does not square the condition."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sparse

from ..costs import SERIAL
from ..factors.library import Factors, Matrix
from ..factors.schur import Array
from ..interface import Inverse
from ..systems.bordering import Border
from ..systems.coupled import Coupled, InNodes
from ..systems.nodes import Nodes
from .common import Bordered
from .factorization import ExactFactorization


class DampedLU(ExactFactorization[Coupled]):
    method = "damped LU factors"

    def applies(self) -> bool:
        return self.form.is_possible and self.need.damped

    def matrices(self, damping: float = 1.0) -> list[Matrix]:
        whole = self.form.whole()
        matrix = whole.matrix(whole.nodes)
        shift = damping * sparse.eye_array(matrix.shape[0])
        if sparse.issparse(matrix):
            return [sparse.block_array([[shift, matrix], [matrix.T, -shift]], format="csr")]
        return [np.block([[shift.toarray(), matrix], [matrix.T, -shift.toarray()]])]

    def iterations(self) -> float:
        return 0

    def set_up(self, shift: float) -> Inverse:
        factors, nodes = (
            self.factorizer(0).factorize(self.matrices(math.sqrt(shift))[0], may_be_singular=True),
            self.form.whole().nodes,
        )
        return InNodes(nodes, _Damped(self.form, nodes, factors, math.sqrt(shift)))


class _Damped(Bordered):
    def __init__(self, form: Coupled, nodes: Nodes, factors: Factors, damping: float) -> None:
        super().__init__(form, nodes, factors.solve, SERIAL * factors.entries)
        self._damping = damping

    def _adapted(self, found: Border) -> Border:
        return found.doubled()

    def apply(self, b: Array, out: Array) -> None:
        out[...] = self._solve(np.concatenate([np.zeros_like(b), b]))[len(b) :] / -self._damping
