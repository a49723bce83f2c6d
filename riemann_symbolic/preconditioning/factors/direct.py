"""Factorises one matrix after another: picks the library and the pivots, and keeps the order between them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from ...compiler.assembly.linear_maps import plus_diagonal
from ...errors import SetupFailed, TooLarge
from ..rows import nudge, rows_of
from . import pardiso
from .balance import balance
from .fill import Fill, graph_of, hubs_of, most_entries, rough_fill
from .lapack import Lapack
from .library import Analysis, Factors, Library, Matrix, Pivots
from .remote import Worker
from .schur import Solve, around_hubs
from .superlu import SuperLU

# A matrix with this share of its entries stored has dense factors anyway.
_FULL = 0.2
# Below this many multiply-adds, SuperLU is done before METIS has found PARDISO's order.
_SUPERNODAL_FROM = 1e9
# The rough estimate of the fill errs by less than this factor.
_ROUGHNESS = 10
# The entries and multiply-adds that free pivots were measured to need, as shares of their bounds.
_SHARES_OF_THE_BOUND = 0.5, 0.2
# The rough estimate is fitted to grids. Unstructured meshes need these shares of it at best, and typically.
_SHARES_OF_THE_ROUGH, _LIKELY_SHARE = (0.35, 0.15), 0.5
# Work of about five seconds. Anything longer goes to a process that can be ended.
_LONG = 1e10
# Static pivots are given up if they leave this residual, relative to the rows' sizes.
_UNSTABLE = 1e-7
# A matrix counts as singular if a stable solve has this error, and its diagonal is then moved by this share.
_SINGULAR, _NUDGE = 1e-3, 1e-12


class Estimate(NamedTuple):
    entries: float
    # Of one factorisation, in the units of `costs`.
    work: float


class Factorizer:
    """With `definite`, it succeeds only on positive definite matrices. Any other may also be singular.

    `copies` of the factors are held at a time. `check_time` raises to end a long factorisation. `solves`
    counts the columns that are expected to be solved for.
    """

    def __init__(
        self,
        definite: bool,
        check_time: Callable[[], None] = lambda: None,
        copies: int = 1,
        has_weak_diagonal: bool = False,
        solves: float = 25.0,
    ) -> None:
        self._solves = solves
        self._pivots = Pivots.DEFINITE if definite else Pivots.FREE if has_weak_diagonal else Pivots.STATIC
        self._check_time, self._copies = check_time, copies
        self._library: Library | None = None
        self._rough = Fill(0, 0)
        self._analysed: tuple[Matrix, Analysis] | None = None
        self._is_singular = False

    @property
    def library(self) -> str:
        return "" if self._library is None else self._library.name

    def estimate(self, matrix: Matrix, is_exact: bool) -> Estimate:
        """A rough one is hopeful, and includes the ordering. An exact one has done it, and holds.

        Raises TooLarge.
        """
        core = self._core(matrix)[0]
        library = self._choose(core)
        if is_exact:
            fill, ordering = self._analysis(core).fill, 0.0
        else:
            self._require_memory(self._rough.entries / _ROUGHNESS, core)
            fill, ordering = self._hope, library.order_work * core.size
        # With free pivots both are bounds, which hold for the memory but overstate the time.
        is_bound = (
            self._pivots is Pivots.FREE and sparse.issparse(core) and not (is_exact and library.counts_pivots)
        )
        expected = fill.times(*_SHARES_OF_THE_BOUND) if is_bound else fill
        borders = matrix.shape[0] * (matrix.shape[0] - core.shape[0])
        return Estimate(
            fill.entries + borders, ordering + library.work(expected) * (3 if core.dtype.kind == "c" else 1)
        )

    @property
    def _hope(self) -> Fill:
        is_ordered = self._pivots is Pivots.DEFINITE and not isinstance(self._library, Lapack)
        return self._rough.times(*_SHARES_OF_THE_ROUGH) if is_ordered else self._rough

    def factorize(self, matrix: Matrix, may_be_singular: bool = False) -> Factors:
        """`may_be_singular` says that the caller removes whatever a tiny pivot amplifies."""
        if self._pivots is Pivots.DEFINITE:
            if not matrix.diagonal().real.min() > 0:
                raise SetupFailed("the matrix is not positive definite")
            return _of_any_type(self._factors(self._core(matrix)[0]), matrix)
        core, is_hub = self._core(matrix)
        factors = self._stable_factors(core, may_be_singular)
        if is_hub is not None:
            factors = _Composed(around_hubs(sparse.csr_array(matrix), is_hub, factors.solve), factors.entries)
        return _of_any_type(factors, matrix)

    def _core(self, matrix: Matrix) -> tuple[Matrix, np.ndarray | None]:
        """What the library gets, and the hubs that were left out: a dense pivot row would fill it in."""
        if not sparse.issparse(matrix):
            return matrix, None
        core, is_hub = sparse.csr_array(matrix), None
        if not core.has_canonical_format:
            core = core.copy()
            core.sum_duplicates()
        if self._pivots is not Pivots.DEFINITE and not _is_full(core):
            if (found := hubs_of(core)).any() and not found.all():
                core, is_hub = core[~found][:, ~found], found
            if not core.diagonal().all():
                self._pivots = Pivots.FREE
        return core, is_hub

    def _choose(self, core: Matrix) -> Library:
        if self._library is None or _is_full(core) != isinstance(self._library, Lapack):
            self._analysed = None
            if _is_full(core):
                self._library = Lapack()
                self._rough = self._library.analyse(core, self._pivots).fill
            else:
                if self._pivots is Pivots.FREE:
                    # Rows and columns as separate vertices, since equation i need not belong to unknown i.
                    graph = graph_of(core)
                    self._rough = rough_fill(
                        sparse.block_array([[None, graph], [graph.T, None]], format="csr"), True
                    )
                else:
                    self._rough = rough_fill(core, is_symmetric=self._pivots is Pivots.DEFINITE)
                self._library = SuperLU()
                if not SuperLU.takes(core) or self._favours_supernodes(core):
                    self._library = pardiso.Pardiso() if pardiso.is_installed() else self._library
        return self._library

    def _favours_supernodes(self, core: Matrix) -> bool:
        if self._rough.flops <= _SUPERNODAL_FROM:
            return False
        if self._pivots is not Pivots.DEFINITE or core.dtype.kind == "c":
            return True
        # Such factors of SuperLU's get our own solves, which are the faster where rows are short.
        likely = self._rough.times(_LIKELY_SHARE, _LIKELY_SHARE)
        saved = SuperLU().work(likely) - pardiso.Pardiso().work(likely)
        return saved > core.shape[0] * (pardiso.SLOWER_ORDER + pardiso.SLOWER_SOLVE * self._solves)

    def _analysis(self, core: Matrix) -> Analysis:
        library = self._choose(core)
        if not (
            self._analysed and self._analysed[1].pivots is self._pivots and _is_alike(core, self._analysed[0])
        ):
            self._require_memory(self._rough.entries / _ROUGHNESS, core)
            if core.size <= library.orders_itself_up_to:
                self._analysed = core, Analysis(self._pivots, None, self._rough)
            else:
                # Minimum degree and the count each go with the fill.
                work = library.order_work * core.size + 20 * self._rough.entries * sparse.issparse(core)
                self._analysed = core, self._run(work, library.analyse, core, self._pivots)
        self._require_memory(self._analysed[1].fill.entries, core)
        return self._analysed[1]

    def _require_memory(self, entries: float, core: Matrix) -> None:
        if (total := self._copies * entries) * core.dtype.itemsize / 8 > most_entries():
            raise TooLarge(f"its factors would have at least {total:.1e} entries, more than memory holds")

    def _run(self, work: float, function: Callable[..., Any], *arguments: Any) -> Any:
        self._check_time()
        if work > _LONG and Worker.is_possible():
            try:
                worker = Worker(self._check_time)
            except OSError:
                return function(*arguments)
            return worker.call(function, *arguments)
        return function(*arguments)

    def _factors(self, core: Matrix) -> Factors:
        analysis, library = self._analysis(core), self._choose(core)
        return self._run(library.work(analysis.fill), library.factorize, core, analysis)

    def _stable_factors(self, core: Matrix, may_be_singular: bool) -> Factors:
        """Each remedy that a test solve shows to be needed is kept for the later matrices."""
        matrix, left, right = balance(core)
        truth = np.random.default_rng(0).uniform(-1, 1, matrix.shape[0]).astype(matrix.dtype)
        while True:
            trial = (
                plus_diagonal(matrix, nudge(rows_of(matrix).norms, _NUDGE)) if self._is_singular else matrix
            )
            b, factors = trial @ truth, None
            try:
                factors = self._factors(trial)
                x = factors.solve(b)
            except TooLarge:
                raise
            except SetupFailed:
                if self._is_singular and self._pivots is Pivots.FREE:
                    raise
                x = truth * np.nan
            is_stable = np.abs(trial @ x - b).max() <= _UNSTABLE
            is_regular = factors is not None and (may_be_singular or np.abs(x - truth).max() <= _SINGULAR)
            can_pivot = self._pivots is Pivots.STATIC
            if not self._is_singular and not is_regular and (is_stable or factors is None or not can_pivot):
                self._is_singular = True
            elif can_pivot and not is_stable:
                self._pivots = Pivots.FREE
            else:
                assert factors is not None
                return _Composed(_scaled(factors.solve, left, right), factors.entries)


class _Composed(Factors):
    def __init__(self, solve: Solve, entries: float) -> None:
        self._solve, self.entries = solve, entries

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._solve(b)


class _Real(Factors):
    """Factors of a real matrix, for complex right sides too."""

    def __init__(self, factors: Factors) -> None:
        self._factors, self.entries = factors, factors.entries

    def solve(self, b: np.ndarray) -> np.ndarray:
        if b.dtype.kind == "c":
            return self._factors.solve(b.real) + 1j * self._factors.solve(b.imag)
        return self._factors.solve(b)

    def solve_into(self, b: np.ndarray, out: np.ndarray) -> None:
        self._factors.solve_into(b.view(np.float64), out.view(np.float64))


def _of_any_type(factors: Factors, matrix: Matrix) -> Factors:
    if matrix.dtype.kind != "c":
        return _Real(factors)
    return _Composed(lambda b: factors.solve(b.astype(matrix.dtype, copy=False)), factors.entries)


def _scaled(solve: Solve, left: np.ndarray, right: np.ndarray) -> Solve:
    return lambda b: (solve((b.T * left).T).T * right).T


def _is_full(matrix: Matrix) -> bool:
    return matrix.size >= _FULL * matrix.shape[0] ** 2


def _is_alike(a: Any, b: Any) -> bool:
    if not (sparse.issparse(a) and sparse.issparse(b)):
        return a.shape == b.shape
    return np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)
