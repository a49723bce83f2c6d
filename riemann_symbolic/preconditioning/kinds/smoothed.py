"""Multigrid for a symmetric matrix, shifted until it is definite."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ..interface import Inverse, Price
from ..ledger import FEW, MANY
from ..multigrid.v_cycle import Multigrid
from ..systems.columns import Array, ColumnSystems
from .common import OnForm, Shared, first_that_works

# The interpreter's share of a set-up, and its work per stored entry.
_HIERARCHY, _COARSEN = 2e7, 250
# An iteration with a cycle costs about this many without.
_CYCLE = 3
# What multigrid leaves of a matrix that suits it, its factors would mostly leave too.
_LOYALTY = 4.0


class SmoothedAggregation(OnForm):
    name, strength = "amg", 2

    @cached_property
    def loyalty(self) -> float:  # type: ignore[override]
        return _LOYALTY if self.form.suits_multigrid else 1.0

    def applies(self) -> bool:
        return not (self.form.is_empty or self.need.damping)

    def quotes(self) -> Iterator[Price]:
        form = self.form
        if self.need.definite and not (form.is_two_sided or form.groups[0].is_dense) and form.entries:
            yield Price(self.setup_work(), (FEW if form.suits_multigrid else MANY) * _CYCLE * form.plain_work)

    def setup_work(self) -> float:
        return self.form.assembly_work + _HIERARCHY + _COARSEN * self.form.entries

    def set_up(self) -> Inverse:
        is_alone, threaded = len(self.form.groups) == 1, self.site.space.threaded
        return self.form.joined(lambda group, systems: Cycle(systems, group.is_complex, is_alone, threaded))


class Cycle(Shared):
    is_definite = True

    def __init__(self, systems: ColumnSystems, is_complex: bool, is_alone: bool, threaded: bool) -> None:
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
                return Multigrid(real, columns, threaded)
            return Multigrid(matrix, columns * (1 + is_complex), threaded)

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
