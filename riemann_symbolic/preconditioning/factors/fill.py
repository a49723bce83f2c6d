"""What a sparse factorisation would cost: roughly from a matrix's profile, and exactly for a given order."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csr_array

from ...memory import memory_limit
from .tree import Tree, tree_of

# A value and an index, and as much again while a library grows its arrays or they are copied out.
_BYTES_PER_ENTRY = 24
# A row is dense beyond this many times √n entries, as in the AMD and COLAMD orderings.
_DENSE, _NEVER_DENSE = 10, 50


class Fill(NamedTuple):
    """The entries of both factors, and the multiply-adds that make them."""

    entries: float
    flops: float

    def times(self, entries: float, flops: float) -> Fill:
        return Fill(entries * self.entries, flops * self.flops)


def most_entries() -> float:
    """Factors get half of the memory."""
    return memory_limit() / 2 / _BYTES_PER_ENTRY


def graph_of(matrix: csr_array) -> csr_array:
    return csr_array((np.ones(matrix.nnz, np.int8), matrix.indices, matrix.indptr), shape=matrix.shape)


def hubs_of(matrix: csr_array) -> np.ndarray:
    """Which unknowns have a dense row or column."""
    n = matrix.shape[0]
    degrees = np.maximum(np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=n))
    return degrees > max(_NEVER_DENSE, _DENSE * math.sqrt(n))


def rough_fill(matrix: csr_array, is_symmetric: bool) -> Fill:
    """From the profile in reverse Cuthill–McKee order, whose widths are the sizes of separators.

    The profile bounds the fill. A minimum-degree order does better on meshes, where the fill goes with the
    square of the widest separator and the work with its cube; the constants are fitted to 2-D and 3-D grids.
    This decides only whether `counted_fill` is worth its ordering.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n, graph = matrix.shape[0], graph_of(matrix)
    graph = graph if is_symmetric else graph + graph.T
    is_hub = hubs_of(graph)
    hubs = int(is_hub.sum())
    graph = graph[~is_hub][:, ~is_hub] if hubs else graph
    widths = np.zeros(1)
    if graph.nnz:
        rank = np.empty(n - hubs, np.int32)
        rank[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(n - hubs, dtype=np.int32)
        filled = np.flatnonzero(np.diff(graph.indptr))
        first = np.minimum(np.minimum.reduceat(rank[graph.indices], graph.indptr[filled]), rank[filled])
        # The front at step k: rows that have been reached, but not yet eliminated.
        changes = np.bincount(first, minlength=n) - np.bincount(rank[filled], minlength=n)
        widths = np.cumsum(changes).astype(float)
    widest = widths.max()
    # A network with hardly more edges than a tree has wide fronts, but little fill.
    meshing = min(1.0, max(matrix.nnz / n - 3, 0.2) / 2)
    below = max(min(widths.sum(), 16 * widest**2 + 3 * matrix.nnz) * meshing**2, matrix.nnz / 2)
    entries = 2 * (below + n * (hubs + 1))
    return Fill(entries, min(widths @ widths, 12 * widest**3 + 30 * entries) * meshing**3 + hubs * entries)


def counted_fill(graph: csr_array, order: np.ndarray) -> tuple[Fill, Tree]:
    """Of a symmetric pattern, eliminated in this order. Counting stops once memory is exceeded."""
    tree = tree_of(graph, order, most_entries() / 2)
    sizes = tree.counts.astype(float)
    return Fill(2 * sizes.sum(), sizes @ sizes), tree


def pivoted_fill(matrix: csr_array, order: np.ndarray) -> Fill:
    """A bound for any choice of pivot rows: the Cholesky factor of AᵀA holds both factors (George and Ng).

    A row of A makes a clique in AᵀA, and the star from its first column fills in to the same.
    """
    rank = np.argsort(order).astype(np.int32)
    counts, columns = np.diff(matrix.indptr), rank[matrix.indices]
    firsts = np.repeat(np.minimum.reduceat(columns, matrix.indptr[:-1][counts > 0]), counts[counts > 0])
    stars = sparse.coo_array((np.ones(matrix.nnz, bool), (columns, firsts)), shape=matrix.shape).tocsr()
    return counted_fill(stars, np.arange(len(order)))[0]
