"""Multigrid for a symmetric matrix, shifted until it is definite."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csr_array

from ..costs import ANALYSE, FEW, HIERARCHY_CALL, MANY
from ..factors.library import Matrix
from ..factors.schur import Array
from ..interface import Cost, Inverse
from ..multigrid import coarsening, modes
from ..multigrid.coarsening import Level
from ..multigrid.v_cycle import Multigrid
from ..rows import has_smooth_constants, is_local
from ..systems.columns import ColumnSystems, Part
from ..systems.form import Form
from .common import OnForm, Shared, first_that_works

# The share of the diagonal that must agree in sign.
_ONE_SIGN = 0.99


class SmoothedAggregation(OnForm[Form]):
    name, method, strength = "amg", "smoothed aggregation", 3
    # Whether it works on an unsymmetric matrix itself, and not on its symmetric part.
    keeps_skew = False

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        self.strength += form.rank

    def applies(self) -> bool:
        return self.form.applies and (self.need.definite or not self.form.is_coupled)

    @cached_property
    def _largest(self) -> Part | None:
        """If it is sparse."""
        parts = [systems.largest for systems in self.form.systems() if systems.largest is not None]
        part = max(parts, key=lambda part: part.left.size, default=None)
        return part if part is not None and sparse.issparse(part.left) else None

    @cached_property
    def components(self) -> int:
        return 0 if self._largest is None else modes.components(sparse.csr_array(self._largest.left))

    @cached_property
    def _iterations(self) -> float:
        assert self._largest is not None
        signs = np.sign(self._largest.diagonal.real)
        if not self.need.definite and abs(signs.mean()) < _ONE_SIGN:
            # A saddle point: no shift makes it definite and leaves it similar.
            return math.inf
        is_smooth = has_smooth_constants(self._largest.rows) or self.components > 1
        return FEW if is_smooth and is_local(sparse.csr_array(self._largest.left)) else MANY

    @property
    def is_scalable(self) -> bool:
        return self._iterations == FEW and self.components <= 1 and not self.form.outer_work

    def estimates(self) -> Iterator[Cost]:
        form = self.form
        sees_all = len(self.site.manifolds) == 1 and (form.derivation.is_self_adjoint or self.keeps_skew)
        if form.entries and (self.need.definite or sees_all):
            each = form.cycle_work
            yield Cost(self.setup_work(), FEW * each)
            if form.has_scattered_data:
                yield Cost(self.setup_work(), MANY * each)
            yield (
                Cost(self.setup_work(), self._iterations * form.rounds(is_exact=False) * each)
                if self._largest
                else Cost(math.inf)
            )

    def setup_work(self) -> float:
        return self.form.assembly_work + HIERARCHY_CALL + ANALYSE * self.form.entries

    def levels(self, matrix: csr_array) -> list[Level]:
        if (width := modes.components(matrix)) > 1:
            return modes.hierarchy(matrix, width, modes.constants(matrix.shape[0], width))
        return coarsening.hierarchy(matrix)

    def set_up(self, shift: float) -> Inverse:
        return self.form.joined(self._cycle)

    def _cycle(self, k: int, systems: ColumnSystems) -> Inverse:
        systems = systems.negated() if not self.need.definite and systems.is_negative else systems
        build = partial(self.cycle_of, systems, is_alone=self.form.is_one_system)
        return first_that_works(build, systems.definite_candidates(keeps_skew=self.keeps_skew))

    def cycle_of(self, systems: ColumnSystems, matrix: Matrix, is_alone: bool) -> Inverse:
        matrix = sparse.csr_array(matrix)
        columns, is_embedded = systems.shape[1], matrix.dtype.kind == "c"
        if is_embedded:
            matrix = sparse.block_array(
                [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr"
            )
            matrix.eliminate_zeros()
        columns *= 2 if systems.is_complex and not is_embedded else 1
        cycle = Multigrid(self.levels(matrix), columns, self.site.space.threaded)
        return _Cycle(systems, cycle, is_embedded, is_alone)


class _Cycle(Shared):
    """With `is_embedded`, the cycle takes the real parts above the imaginary ones."""

    is_definite = True

    def __init__(self, systems: ColumnSystems, cycle: Multigrid, is_embedded: bool, is_alone: bool) -> None:
        super().__init__(systems, is_alone)
        self.cycle, self.is_embedded, self.work = cycle, is_embedded, cycle.work

    def apply(self, b: Array, out: Array) -> None:
        b = b if self.factor is not None else b @ self.right
        if self.is_embedded:
            source = np.concatenate([b.real, b.imag])
            target = np.empty_like(source)
            self.cycle(source.ravel(), target.ravel())
            out.real, out.imag = target[: len(b)], target[len(b) :]
        else:
            self.cycle(b.reshape(-1).view(np.float64), out.reshape(-1).view(np.float64))
        if not self.is_alone:
            out *= (self.factor or 1.0) / self.cycle.scale
