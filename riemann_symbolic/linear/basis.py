"""A growing basis V, the images of V under a few Hermitian operators, and their projections Vᴴ·A·V."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..compiler.evaluation.factorization import adjoint
from .operators import Operator
from .panels import Panel, Panels
from .ritz import cholesky, lower_solve, spectrum

# The least eigenvalues of a Gram matrix with a unit diagonal: from which a new panel is taken as it is, from
# which one orthonormalisation serves, and below which a direction is mere rounding error.
_WELL_SPREAD, _RELIABLE, _NOISE = 1e-2, 1e-8, 1e-26
# The least squared sine between a new panel and the basis.
_INDEPENDENT = 1e-4
# Each panel that is not independent has this many more orthogonalised after it.
_ATTEMPTS, _CAUTION = 4, 3
# Longer or shorter columns are normalised, so that their images and squares stay within floating point.
_RANGE = 1e60


class Breakdown(Exception):
    """The basis cannot be extended or its projections cannot be solved, so another method must go on."""


class Basis:
    """None stands for the identity. Panels are kept nearly orthogonal in the last operator's inner product.

    Its projection is known like any other, so nothing relies on their being exactly so.
    """

    def __init__(
        self, panels: Panels, width: int, operators: Sequence[Operator | None], rng: np.random.Generator
    ) -> None:
        self.panels, self.width, self.operators, self._rng = panels, width, list(operators), rng
        self.vectors: list[Panel] = []
        self.images = [self.vectors if operator is None else [] for operator in operators]
        self._lists = [self.vectors, *(images for images in self.images if images is not self.vectors)]
        self.projections: list[np.ndarray] = [np.zeros((0, 0), panels.dtype) for _ in operators]
        self._free: list[Panel] = []
        # Those to which the operators have been applied.
        self.columns_applied = 0
        self._caution = self._failures = 0

    @property
    def size(self) -> int:
        return len(self.vectors) * self.width

    def take(self) -> Panel:
        return self._free.pop() if self._free else self.panels.new(self.width)

    def give_back(self, *panels: Panel) -> None:
        self._free += panels

    def noise(self) -> Panel:
        self.panels.span.fill_uniform(self._rng, (panel := self.take()).view(np.float64))
        panel.view(np.float64)[...] -= 0.5
        return panel

    def clear(self) -> None:
        self._truncate(0)
        self.projections = [matrix[:0, :0] for matrix in self.projections]

    def _truncate(self, count: int) -> None:
        for panels in self._lists:
            self._free += panels[count:]
            del panels[count:]

    def project_out(self, panel: Panel) -> None:
        """Leaves the part that is orthogonal to the basis."""
        if self.vectors:
            overlaps = np.linalg.solve(self.projections[-1], self.panels.gram(self.images[-1], [panel]))
            self.panels.combine([*self.vectors, panel], np.vstack([-overlaps, np.eye(self.width)]), [panel])

    def extend(self, panel: Panel) -> None:
        """By a panel from `take`. Columns that add nothing are replaced by noise.

        Orthogonalising it takes two passes over the basis, so that is left out while panels do without.
        """
        count, earlier = len(self.vectors), self.projections
        for _ in range(_ATTEMPTS):
            for _ in range(_ATTEMPTS if self._caution else 0):
                self.project_out(panel)
                if self._spread(panel, self.panels.gram([panel], [panel]), _WELL_SPREAD):
                    break
            self.append(panel)
            own = self.projections[-1][-self.width :, -self.width :]
            if self._is_independent():
                self._caution = max(self._caution - 1, 0)
                return
            self.vectors.pop()
            self._truncate(count)
            self.projections = earlier
            if self._caution:
                self._spread(panel, own, np.inf)
            self._failures += 1
            self._caution = _CAUTION * self._failures
        raise Breakdown

    def _is_independent(self) -> bool:
        """Whether every combination of the last panel's columns stands well out of the others' span."""
        metric, width = self.projections[-1], self.width
        lengths = np.sqrt(metric.diagonal().real[-width:])
        if not (1 / _RANGE < lengths.min() <= lengths.max() < _RANGE) or (factor := cholesky(metric)) is None:
            return False
        corner = factor[-width:, -width:] / lengths[:, None]
        return bool(spectrum(corner @ adjoint(corner)).values[0] > _INDEPENDENT)

    def _spread(self, panel: Panel, gram: np.ndarray, enough: float) -> bool:
        """Orthonormalises the columns unless they are well enough apart. Gives whether they now are."""
        squares = gram.diagonal().real
        if not np.isfinite(squares).all():
            raise Breakdown
        scale = np.where(squares > 0, squares, np.inf) ** -0.5
        values, vectors = spectrum(gram * np.outer(scale, scale))
        if values[0] > enough and 1 / _RANGE < scale.min() <= scale.max() < _RANGE:
            return True
        change = scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-16))
        self.panels.combine([panel], change, [panel])
        if values[0] < _RELIABLE and (is_lost := self.panels.norms(panel) ** 2 < _NOISE * 1e16).any():
            panel[:, is_lost] = (noise := self.noise())[:, is_lost]
            self.give_back(noise)
        return bool(values[0] > _RELIABLE)

    def append(self, panel: Panel) -> None:
        """A panel from `take`, as it is."""
        self.vectors.append(panel)
        for operator, images in zip(self.operators, self.images, strict=True):
            if operator is not None:
                images.append(self.take())
                operator.apply(panel, images[-1])
        self.columns_applied += self.width
        borders, width = self.panels.gram(self.vectors, [images[-1] for images in self.images]), self.width
        old, grown = self.size - width, []
        for k, matrix in enumerate(self.projections):
            border = borders[:, k * width : (k + 1) * width]
            grown.append(whole := np.empty((self.size, self.size), borders.dtype))
            whole[:old, :old], whole[:, old:], whole[old:, :old] = matrix, border, adjoint(border[:old])
            whole[old:, old:] = (border[old:] + adjoint(border[old:])) / 2
        self.projections = grown

    def refresh(self) -> None:
        """Computes the images and projections anew. They carry the rounding errors of earlier vectors."""
        vectors = self.vectors.copy()
        self.vectors.clear()
        self.clear()
        for panel in vectors:
            self.append(panel)

    def shrink(self, coefficients: np.ndarray) -> np.ndarray:
        """To an orthonormal basis of V·coefficients. Gives the map from old coefficients to new ones."""
        if (factor := cholesky(self.projections[-1])) is None:
            raise Breakdown
        orthonormal = np.linalg.qr(adjoint(factor) @ coefficients)[0]
        change, count = lower_solve(factor, orthonormal, adjoint=True), coefficients.shape[1] // self.width
        for panels in self._lists:
            self.panels.combine(panels, change, panels[:count])
        self._truncate(count)
        projections = [adjoint(change) @ matrix @ change for matrix in self.projections]
        self.projections = [(matrix + adjoint(matrix)) / 2 for matrix in projections]
        return adjoint(factor @ orthonormal)
