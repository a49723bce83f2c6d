"""PETSc's multigrid for the matrix of all ranks, so that its iterations do not grow with their number."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ...distributed.communicator import Communicator
from ...distributed.ghosts import Columns
from ...distributed.matrix import SpreadMatrix
from ...distributed.spread import Spread
from ...errors import SetupFailed
from ..costs import CYCLE_PRODUCTS, SERIAL
from ..factors.library import Matrix
from ..factors.schur import Array
from ..interface import Inverse
from ..multigrid import modes
from ..systems.columns import ColumnSystems
from ..systems.form import Form
from .common import Shared
from .per_rank import SpreadMultigrid, ranks_of
from .petsc import has_petsc, started_petsc

# Its set-up takes this many times as long as ours.
_DEARER = 4
_PREFIX = "rs_"
# The default smoother, Chebyshev's, needs a real spectrum, and diverges under convection.
_GAUSS_SEIDEL = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": "1", "mg_levels_pc_type": "sor"}


class Gamg(SpreadMultigrid):
    name, method, strength = "gamg", "PETSc's GAMG", 4

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        self.keeps_skew = self.may_diverge = not (self.need.definite or form.derivation.is_self_adjoint)

    def applies(self) -> bool:
        return super().applies() and has_petsc(ranks_of(self.form))

    def setup_work(self) -> float:
        return _DEARER * super().setup_work()

    def cycle_of(self, systems: ColumnSystems, matrix: Matrix, is_alone: bool) -> Inverse:
        ranks, span = ranks_of(self.form), systems.span
        assert isinstance(span, Spread)
        if not isinstance(matrix, SpreadMatrix):
            matrix = SpreadMatrix(matrix, span, Columns(span))
        if not span.min(matrix.diagonal().real) > 0:
            raise SetupFailed("the matrix is not positive definite")
        petsc = ranks.call(started_petsc, ranks)
        try:
            return _Cycle(systems, matrix, ranks, petsc, not self.keeps_skew)
        except petsc.Error as error:
            raise SetupFailed(f"PETSc reports error {error.ierr}") from error


def _fields(matrix: SpreadMatrix, ranks: Communicator) -> int:
    """The unknowns of a node, if all ranks see the same number and hold whole nodes."""
    own = modes.components(matrix.own_block()) if matrix.shape[0] else None
    widths = set(ranks.gather(own)) - {None}
    return max(widths.pop(), 1) if len(widths) == 1 else 1


@contextlib.contextmanager
def _by_default(options: Any, defaults: dict[str, str]) -> Iterator[None]:
    """PETSc's options hold for the whole process, and the user's own come first."""
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options.setValue(name, defaults[name])
    try:
        yield
    finally:
        for name in added:
            options.delValue(name)


class _Cycle(Shared):
    """A complex matrix is taken as a real one with two unknowns for each."""

    def __init__(
        self, systems: ColumnSystems, matrix: SpreadMatrix, ranks: Communicator, petsc: Any, is_definite: bool
    ) -> None:
        super().__init__(systems, is_alone=False)
        self.is_definite = is_definite
        self._is_embedded, rows = matrix.dtype.kind == "c", matrix.with_global_columns()
        width = 2 if self._is_embedded else _fields(matrix, ranks)
        if self._is_embedded:
            blocks = rows.data.real[:, None, None] * np.eye(2) + rows.data.imag[:, None, None] * [
                [0, -1],
                [1, 0],
            ]
            shape = 2 * rows.shape[0], 2 * rows.shape[1]
            rows = sparse.bsr_array((blocks, rows.indices, rows.indptr), shape=shape).tocsr()
        rows = rows.sorted_indices()
        # PETSc frees the hierarchies that Python has dropped only when all ranks ask for it.
        petsc.garbage_cleanup(ranks.comm)
        arrays = rows.indptr.astype(petsc.IntType), rows.indices.astype(petsc.IntType, copy=False), rows.data
        whole = petsc.Mat().createAIJ((rows.shape, rows.shape), bsize=width, csr=arrays, comm=ranks.comm)
        if is_definite:
            whole.setOption(petsc.Mat.Option.SPD, True)
        self._cycle = petsc.PC().create(ranks.comm)
        self._cycle.setOptionsPrefix(_PREFIX)
        self._cycle.setOperators(whole)
        self._cycle.setType("gamg")
        with _by_default(petsc.Options(_PREFIX), {} if is_definite else _GAUSS_SEIDEL):
            self._cycle.setFromOptions()
            self._cycle.setUp()
        self._source, self._target = whole.createVecs()
        self.work = CYCLE_PRODUCTS * SERIAL * matrix.size * systems.shape[1] * (1 + systems.is_complex)

    def apply(self, b: Array, out: Array) -> None:
        b = b * self.factor if self.factor is not None else b @ self.right
        if not self._is_embedded:
            b, out = b.view(np.float64), out.view(np.float64)
        for column, result in zip(b.T, out.T, strict=True):
            self._source.array_w.view(b.dtype)[:] = column
            self._cycle.apply(self._source, self._target)
            result[:] = self._target.array_r.view(b.dtype)
