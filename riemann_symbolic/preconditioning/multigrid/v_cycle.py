"""A symmetric V-cycle with Jacobi smoothing, on any number of columns."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...errors import SetupFailed
from ...native.launch import Launch
from .coarsening import LARGEST_INVERTED, Level
from .passes import Passes

# Jacobi sweeps scaled by ℓ¹ row norms, whose polynomial in (0, 1] stays below 1 for any definite matrix.
# Coarse levels are cheap, and get two Chebyshev steps.
_FINE_STEPS, _COARSE_STEPS = (1.6,), (1.15, 2.9)


class Multigrid(Passes):
    """A symmetric positive definite approximation of M⁻¹, up to a factor, on `columns` columns at once."""

    def __init__(self, levels: list[Level], columns: int, threaded: bool = True) -> None:
        super().__init__(columns, threaded)
        # Brings the entries into the range of single precision.
        self.scale = float(levels[0].norms.max())
        self._record(list(self._cycle(levels, self._input, self._output, _FINE_STEPS)))

    def __call__(self, b: np.ndarray, out: np.ndarray) -> None:
        """On flat vectors; the result is M⁻¹·b times `scale`."""
        self._plan(b, out)

    def _cycle(self, levels: list[Level], b: int, out: int, steps: tuple[float, ...]) -> Iterator[Launch]:
        matrix, norms, prolongation, restriction = levels[0]
        rows = matrix.shape[0]
        if len(levels) == 1 and rows <= LARGEST_INVERTED:
            yield self._pass(self._stored(_definite_inverse(matrix.toarray()), -self.scale), out, x=b)
            return
        weights = [
            self._hold((step * self.scale / np.where(norms > 0, norms, np.inf)).astype(np.float32))
            for step in steps
        ]
        csr, x, spare = self._stored(matrix, 1 / self.scale), self._vector(rows), out
        yield self._pass(csr, x, b=b, weights=weights[0])
        for weight in weights[1:]:
            yield self._pass(csr, spare, base=x, b=b, x=x, weights=weight)
            x, spare = spare, x
        if len(levels) > 1:
            coarse_b, coarse_x = (self._vector(prolongation.shape[1]) for _ in range(2))
            yield self._pass(csr, spare, b=b, x=x)
            yield self._pass(self._stored(restriction, -1.0), coarse_b, x=spare)
            yield from self._cycle(levels[1:], coarse_b, coarse_x, _COARSE_STEPS)
            yield self._pass(self._stored(prolongation, -1.0), x, base=x, x=coarse_x)
        for weight in reversed(weights):
            yield self._pass(csr, spare, base=x, b=b, x=x, weights=weight)
            x, spare = spare, x


def _definite_inverse(matrix: np.ndarray) -> np.ndarray:
    """The coarsest matrix shows the lowest modes, so an indefinite M is caught here."""
    if not np.isfinite(matrix).all():
        raise SetupFailed("the multigrid hierarchy is not finite")
    root = np.sqrt(np.abs(matrix.diagonal()))
    root[root == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / np.outer(root, root))
    if values[0] < -1e-8 * values[-1]:
        raise SetupFailed("the matrix is not positive definite")
    vectors /= root[:, None]
    # Single precision could not keep the inverse of a more singular matrix definite.
    return (vectors / np.maximum(values, 1e-5 * max(values[-1], 1.0))) @ vectors.T
