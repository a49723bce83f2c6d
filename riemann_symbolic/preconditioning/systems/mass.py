"""The constraint's matrix B alone, for when the multiplier's term outweighs the rest of the derivative.

That is so for buckling loads and other extreme eigenvalues of a pencil with a stiff B. The cost's own matrix
may then have any pattern, since it is left out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from ..interface import Inverse
from .columns import ColumnSystems, Part
from .form import Form

# With B inverted this is Lanczos's method without a shift, which takes about this many times the iterations.
_UNSHIFTED = 2.0


class Mass(Form):
    description, is_coupled, rank = "the constraint's matrix B", False, -1

    def __init__(self, whole: Form) -> None:
        super().__init__(whole.site, whole.need)
        self._whole, self._b = whole, whole.site.manifolds[0].B
        self.plain_work, self.outer_work, self.columns = whole.plain_work, whole.outer_work, whole.columns
        self.windows = whole.windows

    @property
    def applies(self) -> bool:
        is_sparse = len(self.site.manifolds) == 1 and sparse.issparse(self._b)
        return is_sparse and self.need.definite and self._whole.applies and self._whole.is_one_system

    @property
    def entries(self) -> float:  # type: ignore[override]
        """Zero while it would not serve, which withholds all estimates."""
        return self._b.nnz if self._whole.entries and self._rest() < 1 else 0

    @property
    def has_dense_data(self) -> bool:
        return False

    @property
    def assembly_work(self) -> float:
        return self._whole.assembly_work

    def _rest(self) -> float:
        """The other terms' size, row by row, as a multiple of that of the multiplier's."""
        systems = self._whole.systems()[0]
        mass, rest = np.zeros(1), 0.0 if systems.entrywise is None else np.abs(systems.entrywise).max(axis=1)
        for part, weights in zip(systems.parts, systems.weights, strict=True):
            if part.from_curvature:
                mass = mass + part.diagonal.real * weights.real.min()
            else:
                rest = rest + np.abs(weights).max() * (
                    np.abs(part.left) if part.left.ndim == 1 else part.rows.norms
                )
        return float(np.mean(rest / mass)) if mass.min() > 0 else math.inf

    @property
    def cycle_work(self) -> float:
        return self._whole.cycle_work

    def solve_work(self, entries: float) -> float:
        return self._whole.solve_work(entries)

    def rounds(self, is_exact: bool) -> float:
        return _UNSHIFTED * self.windows

    @cached_property
    def _systems(self) -> ColumnSystems:
        like = self._whole.systems()[0]
        return ColumnSystems(
            [Part(self._b, np.eye(like.shape[1]), False)], None, like.shape, True, like.is_complex
        )

    def systems(self) -> list[ColumnSystems]:
        return [self._systems]

    def joined(self, build: Callable[[int, ColumnSystems], Inverse]) -> Inverse:
        return self._whole.joined(lambda k, _: build(k, self._systems))
