"""Double pairwise aggregation (after Notay), for matrices with convection.

Interpolation is constant on an aggregate, so coarse matrices keep the signs that upwinding gave the fine one.
Measured on recirculating flow at n = 160,000: PyAMG's classical and smoothed hierarchies do not converge; AIR
does, but takes 2.6 s to set up, and 98 s in 3-D; its pairwise one takes 0.28 s, and this one 0.04 s.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csr_array

from ...compiler.assembly.linear_maps import arrays_of
from ...native.launch import run_once
from ...native.pointers import integers, reals, words
from ...native.store import ordered_kernel

# A partner's coupling must reach this share of the node's strongest.
_STRONG = 0.25
# A later partner must be better by this factor, so that rounding does not break a grid's regular pattern.
_BETTER = 1.05
_LEFT_OUT, _FREE = -1, -2


@ordered_kernel
def _pair(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """Matches each node with the free neighbour that is best coupled to it, or else joins its best one."""
    frame = words(table)
    indptr, indices, weights = integers(frame[0]), integers(frame[1]), reals(frame[2])
    softness, aggregate, count = reals(frame[3]), integers(frame[4]), 0
    for i in range(stop):
        if aggregate[i] != _FREE:
            continue
        partner = host = -1
        best_free = best_taken = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            quality = 0.0 if j == i else -weights[k] * (softness[i] + softness[j])
            if aggregate[j] == _FREE and quality > _BETTER * best_free:
                partner, best_free = j, quality
            elif aggregate[j] >= 0 and quality > best_taken:
                host, best_taken = j, quality
        if best_free < _STRONG * best_taken:
            aggregate[i] = aggregate[host]
        else:
            aggregate[i] = aggregate[i if partner < 0 else partner] = count
            count += 1


@ordered_kernel
def _contract(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """Adds up the rows that each coarse row lists, and the columns by their aggregate."""
    frame = words(table)
    indptr, indices, data = integers(frame[0]), integers(frame[1]), reals(frame[2])
    starts, members, aggregate, place = (
        integers(frame[3]),
        integers(frame[4]),
        integers(frame[5]),
        integers(frame[6]),
    )
    new_indptr, new_indices, new_data, count = integers(frame[7]), integers(frame[8]), reals(frame[9]), 0
    for row in range(stop):
        first = count
        for member in range(starts[row], starts[row + 1]):
            k, end = indptr[members[member]], indptr[members[member] + 1]
            while k < end:
                column = aggregate[indices[k]]
                if column >= 0:
                    if place[column] < first:
                        place[column], new_indices[count], new_data[count] = count, column, 0.0
                        count += 1
                    new_data[place[column]] += data[k]
                k += 1
        new_indptr[row + 1] = count


def _summing(aggregate: np.ndarray) -> csr_array:
    is_kept = aggregate >= 0
    indptr = np.zeros(len(aggregate) + 1, np.int32)
    np.cumsum(is_kept, out=indptr[1:])
    shape = int(aggregate.max()) + 1, len(aggregate)
    return sparse.csc_array((np.ones(indptr[-1]), aggregate[is_kept], indptr), shape=shape).tocsr()


def contracted(matrix: csr_array, aggregate: np.ndarray) -> tuple[csr_array, csr_array]:
    """R·matrix·Rᵀ, and the R that adds up each aggregate."""
    summing = _summing(aggregate)
    size = summing.shape[0]
    indptr, indices, data = np.zeros(size + 1, np.int32), np.empty(matrix.nnz, np.int32), np.empty(matrix.nnz)
    given = [matrix.indptr, matrix.indices, matrix.data, summing.indptr, summing.indices, aggregate]
    run_once(_contract, size, [*given, np.full(size, -1, np.int32), indptr, indices, data])
    return csr_array((data[: indptr[-1]], indices[: indptr[-1]], indptr), shape=(size, size)), summing


@ordered_kernel
def _weigh(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame = words(table)
    indptr, indices, data = integers(frame[0]), integers(frame[1]), reals(frame[2])
    weights, parts, out, width = reals(frame[3]), integers(frame[4]), reals(frame[5]), frame[6]
    for i in range(start, stop):
        k, end = indptr[i], indptr[i + 1]
        while k < end:
            out[k] = data[k] * weights[parts[i] * width + parts[indices[k]]]
            k += 1


def by_nodes(matrix: csr_array, weights: np.ndarray) -> csr_array:
    """Each block of the size of `weights` becomes one entry: its sum with these weights."""
    (nodes, parts), data = (
        np.divmod(np.arange(matrix.shape[0], dtype=np.int32), len(weights)),
        np.empty(matrix.nnz),
    )
    arguments: list[np.ndarray | int] = [
        *arrays_of(matrix),
        np.ascontiguousarray(weights),
        parts,
        data,
        len(weights),
    ]
    run_once(_weigh, len(nodes), arguments, 2 * matrix.nnz)
    graph = contracted(csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape), nodes)[0]
    graph.eliminate_zeros()
    return graph


def paired(graph: csr_array, size: np.ndarray, is_left_out: np.ndarray) -> np.ndarray:
    """Each node's aggregate, or −1. `graph` is symmetric; `size` is its positive diagonal, up to a factor."""
    first = np.where(is_left_out, _LEFT_OUT, _FREE).astype(np.int32)
    run_once(_pair, len(first), [graph.indptr, graph.indices, graph.data, 1 / size, first])
    if first.max() < 0:
        return first
    graph, sums = contracted(graph, first)
    second = np.full(sums.shape[0], _FREE, np.int32)
    run_once(_pair, len(second), [graph.indptr, graph.indices, graph.data, 1 / (sums @ size), second])
    return np.append(second, np.int32(_LEFT_OUT))[first]
