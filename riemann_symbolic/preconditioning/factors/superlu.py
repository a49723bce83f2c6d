"""SciPy's SuperLU, in an order that is worked out first, so that its fill is known and it is kept."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import spilu, splu

from ...compiler.evaluation.evaluate import row_indices
from ...errors import SetupFailed, TooLarge
from ..costs import ANALYSE
from .fill import counted_fill, graph_of, hubs_of, pivoted_fill
from .library import Analysis, Factors, Library, Matrix, Pivots
from .tree import by_branches
from .triangular import SymmetricFactors

_INTEGERS = 2**31 - 1
# SuperLU first allocates this many times the matrix's entries, and counts them in 32 bits.
_FILL_GUESS = 30
# Columns per panel. Its default of 20 was measured to be slower, on 3-D grids too.
_PANEL = 4
# Beyond this many multiply-adds per stored entry, METIS saves more than it takes: a third on 3-D grids.
_DISSECT_FROM = 10_000


class SuperLU(Library):
    name, order_work, entry_work, flop_work = "SuperLU", ANALYSE, 70, 0.6
    counts_pivots, orders_itself_up_to = False, 10_000

    @staticmethod
    def takes(matrix: Matrix) -> bool:
        return _FILL_GUESS * (matrix.size + matrix.shape[0]) <= _INTEGERS and _has_room(matrix)

    def analyse(self, matrix: Matrix, pivots: Pivots) -> Analysis:
        n = matrix.shape[0]
        if not self.takes(matrix):
            raise TooLarge(f"{n:,} rows with {matrix.size:,} entries overflow SuperLU's 32-bit integers")
        graph, branches = graph_of(matrix), None
        if pivots is Pivots.FREE:
            order = _column_order(graph)
            fill = pivoted_fill(matrix, order)
        else:
            graph = graph + graph.T
            order = _hubs_last(graph, _minimum_degree)
            fill, tree = counted_fill(graph, order)
            if fill.flops > _DISSECT_FROM * matrix.size and (other := _hubs_last(graph, _dissection)).size:
                dissected = counted_fill(graph, other)
                order, (fill, tree) = (
                    (other, dissected) if dissected[0].flops < fill.flops else (order, (fill, tree))
                )
            change, branches = by_branches(tree)
            order = order[change]
        # It counts the factors' entries so too, and their arrays may be up to twice as long.
        if 2 * fill.entries > _INTEGERS:
            raise TooLarge(f"factors of {fill.entries:.1e} entries overflow SuperLU's 32-bit integers")
        return Analysis(pivots, order, fill, branches)

    def factorize(self, matrix: Matrix, analysis: Analysis) -> Factors:
        pivots, order, _, branches = analysis
        own_order = "COLAMD" if pivots is Pivots.FREE else "MMD_AT_PLUS_A"
        try:
            lu = splu(
                sparse.csc_array(matrix) if order is None else _permuted(matrix, order),
                own_order if order is None else "NATURAL",
                diag_pivot_thresh=1.0 if pivots is Pivots.FREE else 0.0,
                panel_size=_PANEL,
                # Relaxed supernodes store zeros, without bound where the elimination tree is bushy.
                relax=1,
                options={"SymmetricMode": True},
            )
        except (RuntimeError, SystemError) as error:
            raise SetupFailed(f"SuperLU: {error}") from None
        order = np.arange(matrix.shape[0]) if order is None else order
        if pivots is Pivots.DEFINITE:
            # Without pivoting this is LDLᵀ, and the pivots have the signs of the eigenvalues.
            diagonal = (upper := lu.U).diagonal().real
            if not (np.array_equal(lu.perm_r, lu.perm_c) and diagonal.min() > 0):
                raise SetupFailed("the matrix is not positive definite")
            if matrix.dtype.kind != "c":
                is_kept = branches is not None and (np.diff(lu.perm_c) == 1).all()
                return SymmetricFactors(
                    upper, diagonal, order[np.argsort(lu.perm_c)], branches if is_kept else None
                )
        return _Permuted(lu, order)


class _Permuted(Factors):
    def __init__(self, lu: Any, order: np.ndarray) -> None:
        self._lu, self._order, self.entries = lu, order, lu.nnz

    def solve(self, b: np.ndarray) -> np.ndarray:
        x = np.empty_like(b)
        x[self._order] = self._lu.solve(b[self._order])
        return x


def _has_room(matrix: Matrix) -> bool:
    """The bytes of its two work arrays are counted in 32 bits, unchecked: beyond them it fails or aborts."""
    return matrix.shape[0] * max(4 * (2 * _PANEL + 8), matrix.dtype.itemsize * (_PANEL + 1)) < _INTEGERS


def _permuted(matrix: csr_array, order: np.ndarray) -> sparse.csc_array:
    rank, rows = np.empty(len(order), np.int32), matrix[order]
    rank[order] = np.arange(len(order))
    indptr = rows.indptr.astype(np.int32, copy=False)
    return csr_array((rows.data, rank[rows.indices], indptr), shape=matrix.shape).tocsc()


def _hubs_last(graph: csr_array, ordering: Any) -> np.ndarray:
    """There each adds one row to the factors. Left among the others, they make ordering quadratic."""
    is_hub = hubs_of(graph)
    if not is_hub.any():
        return ordering(graph)
    others = np.flatnonzero(~is_hub)
    order = ordering(graph[others][:, others]) if len(others) else others
    return np.r_[others[order], np.flatnonzero(is_hub)] if len(order) == len(others) else order


def _minimum_degree(graph: csr_array) -> np.ndarray:
    return _order(graph, "MMD_AT_PLUS_A")


def _column_order(graph: csr_array) -> np.ndarray:
    """COLAMD's order, whatever the order of the rows.

    The diagonal that _order adds would tie row i to column i. In [[I, 0], [graph, I]] it ties nothing: each
    added column belongs to one row, and is eliminated without fill.
    """
    n = graph.shape[0]
    empty = csr_array((n, n), dtype=np.int8)
    order = _order(sparse.block_array([[empty, empty], [graph, empty]], format="csr"), "COLAMD")
    return order[order < n]


def _order(graph: csr_array, method: str) -> np.ndarray:
    """For the graph's lower triangle and a full diagonal.

    SciPy offers SuperLU's orderings only with a factorisation, so this asks for one that drops it all.
    """
    n, rows = graph.shape[0], row_indices(graph)
    is_below = graph.indices < rows
    ends = np.cumsum(np.bincount(rows[is_below], minlength=n))
    indices = np.insert(graph.indices[is_below], ends, np.arange(n)).astype(np.int32, copy=False)
    indptr = (np.r_[0, ends] + np.arange(n + 1)).astype(np.int32)
    data = np.full(len(indices), 1e-8)
    data[indptr[1:] - 1] = 1
    lower, is_symmetric = csr_array((data, indices, indptr), shape=graph.shape), method != "COLAMD"
    matrix, options = lower.T if is_symmetric else lower.tocsc(), {"SymmetricMode": is_symmetric}
    incomplete = spilu(matrix, 0.5, 1, "basic", method, 0.1, relax=1, panel_size=1, options=options)
    return np.argsort(incomplete.perm_c)


def _dissection(graph: csr_array) -> np.ndarray:
    """Empty without METIS, which is optional."""
    try:
        import pymetis
    except ImportError:
        return np.zeros(0, int)
    edges = csr_array(sparse.triu(graph, 1) + sparse.tril(graph, -1))
    return np.array(pymetis.nested_dissection(pymetis.CSRAdjacency(edges.indptr, edges.indices))[0])
