"""Multigrid for a symmetric matrix, shifted until it is definite."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ..factors.schur import Array
from ..interface import Inverse, Price
from ..ledger import FEW, MANY
from ..multigrid import coarsening
from ..multigrid.v_cycle import Multigrid
from ..systems.columns import ColumnSystems
from ..systems.rows import resembles_laplacian
from ..systems.separate import Separate
from .common import OnForm, Shared, first_that_works

# The interpreter's share of a set-up, and its work per stored entry.
HIERARCHY, COARSEN = 2e7, 250
# An iteration with a cycle costs about this many without.
_CYCLE = 3
# What multigrid leaves of a matrix that suits it, its factors would mostly leave too.
_LOYALTY = 4.0


class SmoothedAggregation(OnForm[Separate]):
    name, method, strength, may_pause = "amg", "smoothed aggregation", 3, True

    def applies(self) -> bool:
        return self.form.applies

    @cached_property
    def _largest(self) -> Any:
        parts = [systems.largest for systems in self.form.systems() if systems.largest is not None]
        return max(parts, key=lambda part: part.left.size, default=None)

    @cached_property
    def _is_suited(self) -> bool:
        return resembles_laplacian(self._largest.rows)

    def loyalty(self) -> float:
        return _LOYALTY if self._is_suited and self.need.definite else 1.0

    def quotes(self) -> Iterator[Price]:
        form = self.form
        is_symmetric = self.need.definite or (len(form.variables) == 1 and form.derivation.is_self_adjoint)
        if is_symmetric and not form.is_two_sided and self._largest and sparse.issparse(self._largest.left):
            yield Price(self.setup_work(), (FEW if self._is_suited else MANY) * _CYCLE * self.plain_work)

    def setup_work(self) -> float:
        return self.form.assembly_work + HIERARCHY + COARSEN * self.form.entries

    def set_up(self) -> Inverse:
        def build(k: int, systems: ColumnSystems) -> Inverse:
            systems = systems.negated() if not self.need.definite and systems.is_negative else systems
            return Cycle(systems, len(self.form.variables) == 1, self.site.space.threaded)

        return self.form.joined(build)


class Cycle(Shared):
    is_definite = True

    def __init__(self, systems: ColumnSystems, is_alone: bool, threaded: bool) -> None:
        super().__init__(systems, is_alone)
        self.is_embedded = False

        def build(matrix: Any) -> Multigrid:
            matrix, columns = sparse.csr_array(matrix), systems.shape[1]
            self.is_embedded = matrix.dtype.kind == "c"
            if self.is_embedded:
                real = sparse.block_array(
                    [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr"
                )
                real.eliminate_zeros()
                return Multigrid(coarsening.hierarchy(real), columns, threaded)
            return Multigrid(coarsening.hierarchy(matrix), columns * (1 + systems.is_complex), threaded)

        self.cycle = first_that_works(build, systems.definite_candidates())
        self.work = self.cycle.work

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
