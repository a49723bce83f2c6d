"""Multigrid or factors for each rank's block on the diagonal.

Nothing joins the blocks, so they need no communication, and their iterations grow with the ranks.
Every method is collective, and every cost is that of all ranks.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...distributed.communicator import Communicator
from ...distributed.matrix import SpreadMatrix
from ..costs import FEW, MANY
from ..factors.direct import Estimate, Factorizer
from ..factors.library import Matrix
from ..factors.schur import Array
from ..interface import Cost, Inverse
from ..multigrid import modes
from ..rows import has_smooth_constants, is_local
from ..systems.columns import ColumnSystems, Part
from ..systems.form import Form
from .cholesky import _REGULARITY, _DefiniteFactors
from .common import OnForm, first_that_works
from .factorization import least_work
from .jacobi import Diagonal
from .petsc import has_petsc
from .shifted import Columns
from .smoothed import _ONE_SIGN, SmoothedAggregation

# Blocks that ignore each other were measured to need about this many times the iterations.
_APART = 4


def own_block(matrix: Any) -> Any:
    return matrix.own_block() if isinstance(matrix, SpreadMatrix) else matrix


def ranks_of(form: Form) -> Communicator:
    ranks = form.site.binding.ranks
    assert isinstance(ranks, Communicator)
    return ranks


class _OnEachRank(Inverse):
    """If `build` fails on one rank, it does on all. A rank without rows has nothing to build."""

    def __init__(self, systems: ColumnSystems, build: Callable[[], Inverse]) -> None:
        ranks = systems.span.ranks
        # It is collective, and a rank without rows would not come to ask for it.
        _ = systems.unit
        self._own = own = ranks.call(lambda: build() if systems.shape[0] else None)
        self.work = float(ranks.sum(own.work if own else 0.0))
        self.is_definite = systems.span.all(own is None or own.is_definite)

    def apply(self, b: Array, out: Array) -> None:
        if self._own is not None:
            self._own.apply(b, out)


class SpreadMultigrid(SmoothedAggregation):
    """What the kinds of multigrid share: whether the matrix suits them. Replicated variables get Jacobi."""

    components = 0

    @cached_property
    def _largest(self) -> Part | None:
        parts = [s.largest for s in self.form.systems() if s.largest is not None and s.span.is_split]
        return max(parts, key=lambda part: part.left.size, default=None)

    @cached_property
    def _iterations(self) -> float:
        part = self._largest
        assert part is not None
        span, block = part.left.rows, own_block(part.left)
        if not self.need.definite and abs(span.mean(np.sign(part.diagonal.real))) < _ONE_SIGN:
            return math.inf
        is_smooth = block.nnz and (has_smooth_constants(part.rows) or modes.components(block) > 1)
        suited = span.sum(block.nnz if is_smooth and is_local(block) else 0)
        return FEW if 2 * suited > span.sum(block.nnz) else MANY

    def _cycle(self, k: int, systems: ColumnSystems) -> Inverse:
        return super()._cycle(k, systems) if systems.span.is_split else Diagonal(systems, self.site.space)


class RankMultigrid(SpreadMultigrid):
    method = "each rank's smoothed aggregation"

    def estimates(self) -> Iterator[Cost]:
        ranks = ranks_of(self.form)
        if not has_petsc(ranks):
            apart = 1 if ranks.size == 1 else _APART
            yield from (cost._replace(solves=apart * cost.solves) for cost in super().estimates())

    def cycle_of(self, systems: ColumnSystems, matrix: Matrix, is_alone: bool) -> Inverse:
        # Each rank's cycle has a factor of its own, so none may be left out.
        build = partial(super().cycle_of, systems)
        return _OnEachRank(systems, lambda: build(own_block(matrix), False))


class _InProcess(Factorizer):
    def _run(self, work: float, function: Callable[..., Any], *arguments: Any) -> Any:
        """MPI does not promise to survive a fork, and one rank cannot stop alone."""
        return function(*arguments)


class RankFactors(OnForm[Form]):
    name, method, strength = "direct", "each rank's factors", 7

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        self._ranks = ranks_of(form)
        self._copies = 1 if self.need.definite else form.columns
        self._factorizers: dict[int, Factorizer] = {}

    def applies(self) -> bool:
        return self.form.applies

    def _factorizer(self, k: int) -> Factorizer:
        # The ranks of a machine share its memory.
        copies = self._copies * self._ranks.on_machine
        return self._factorizers.setdefault(k, _InProcess(self.need.definite, copies=copies))

    @cached_property
    def _estimate(self) -> Estimate:
        matrices = {k: s.matrix(0) for k, s in enumerate(self.form.systems()) if s.span.is_split}

        def own() -> np.ndarray:
            parts = [
                self._factorizer(k).estimate(own_block(m), False) for k, m in matrices.items() if m.shape[0]
            ]
            return np.sum([(0.0, 0.0), *parts], axis=0)

        return Estimate(*self._copies * self._ranks.sum(self._ranks.call(own)))

    def estimates(self) -> Iterator[Cost]:
        form, is_alone = self.form, self._ranks.size == 1
        # They are no step up from a multigrid that joins the ranks.
        if form.entries and (is_alone or not (self.need.definite and has_petsc(self._ranks))):
            yield Cost(form.assembly_work + least_work(form))
            iterations = FEW * (1 if is_alone else _APART) * form.rounds(is_exact=False)
            yield Cost(self.setup_work(), iterations * form.solve_work(self._estimate.entries))

    def setup_work(self) -> float:
        return self.form.assembly_work + self._estimate.work

    def set_up(self, shift: float) -> Inverse:
        return self.form.joined(self._factors)

    def _factors(self, k: int, systems: ColumnSystems) -> Inverse:
        if not systems.span.is_split:
            return Diagonal(systems, self.site.space)
        factorizer = self._factorizer(k)
        if not self.need.definite:
            own = copy.copy(systems)
            own.parts = [dataclasses.replace(part, left=own_block(part.left)) for part in systems.parts]
            return _OnEachRank(systems, lambda: Columns(own, factorizer, lambda: None))

        def build(matrix: Matrix) -> Inverse:
            return _OnEachRank(
                systems, lambda: _DefiniteFactors(systems, [own_block(matrix)], factorizer, False)
            )

        return first_that_works(build, systems.definite_candidates(None, _REGULARITY))
