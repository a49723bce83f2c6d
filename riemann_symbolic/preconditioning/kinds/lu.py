"""Factors of the coupled matrix. With its border, they are the exact inverse on the tangent space."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sparse

from ..costs import SERIAL
from ..factors.library import Matrix
from ..factors.schur import Array
from ..interface import Inverse
from ..systems.coupled import Coupled, InNodes
from .common import Bordered
from .factorization import ExactFactorization


class LU(ExactFactorization[Coupled]):
    method = "LU factors"

    def applies(self) -> bool:
        return self.form.is_possible and not (self.need.definite or self.need.damped)

    def matrices(self) -> list[Matrix]:
        whole = self.form.whole()
        return [_as_complex(whole.matrix(whole.nodes))]

    def iterations(self) -> float:
        return 0

    def set_up(self, shift: float) -> Inverse:
        (matrix,), nodes = self.matrices(), self.form.whole().nodes
        # At an eigenvector the matrix is singular, and the constraint takes its null vector out.
        is_bounded = all(manifold.is_bounded for manifold in self.site.manifolds)
        factors = self.factorizer(0).factorize(matrix, may_be_singular=is_bounded)

        def solve_complex(b: Array) -> Array:
            x = factors.solve(b[0::2] + 1j * b[1::2])
            return np.stack([x.real, x.imag], axis=1).reshape(b.shape)

        solve = solve_complex if matrix.dtype.kind == "c" else factors.solve
        return InNodes(nodes, Bordered(self.form, nodes, solve, SERIAL * factors.entries))


def _as_complex(matrix: Matrix) -> Matrix:
    """The real form of a complex matrix has twice the entries and twice the work."""
    if matrix.shape[0] % 2 or not sparse.issparse(matrix):
        return matrix
    probe = np.random.default_rng(0).random(matrix.shape[0]).view(np.complex128)
    image, turned = ((matrix @ v.view(np.float64)).view(np.complex128) for v in (probe, 1j * probe))
    if not np.allclose(turned, 1j * image, rtol=1e-12, atol=0):
        return matrix
    return matrix[0::2][:, 0::2] + 1j * matrix[1::2][:, 0::2]
