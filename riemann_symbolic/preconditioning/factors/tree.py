"""The elimination tree of a symmetric pattern: the fill that it implies, and its independent branches."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...native.launch import run_once
from ...native.pointers import integers, reals, words
from ...native.store import ordered_kernel

# The branches are dealt into this many groups. More would leave more to the trunk, which one thread solves.
GROUPS = 4


class Tree(NamedTuple):
    """By the unknowns' places in an order. A root's parent is −1. `counts` are the factor's columns'."""

    parent: np.ndarray
    counts: np.ndarray


@ordered_kernel
def _count(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """Row k of a Cholesky factor covers the paths from its entries up the elimination tree to k."""
    frame = words(table)
    indptr, indices = integers(frame[0]), integers(frame[1])
    order, rank = integers(frame[2]), integers(frame[3])
    parent, seen, counts, allowed = integers(frame[4]), integers(frame[5]), integers(frame[6]), frame[7]
    for k in range(stop):
        parent[k], seen[k] = -1, k
        for place in range(indptr[order[k]], indptr[order[k] + 1]):
            j = rank[indices[place]]
            while j < k and seen[j] != k:
                if parent[j] < 0:
                    parent[j] = k
                counts[j] += 1
                allowed -= 1
                seen[j], j = k, parent[j]
        if allowed < 0:
            break


def tree_of(graph: csr_array, order: np.ndarray, most_entries: float) -> Tree:
    """It is left unfinished once the factor has more entries."""
    n = len(order)
    rank, parent, seen, counts = np.ones((4, n), np.int32)
    rank[order], parent[:] = np.arange(n), -1
    arrays = [np.ascontiguousarray(a, np.int32) for a in (graph.indptr, graph.indices, order)]
    run_once(_count, n, [*arrays, rank, parent, seen, counts, int(most_entries)])
    return Tree(parent, counts)


@ordered_kernel
def _deal(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """Gives each unknown its group, and its place in a depth-first order."""
    frame, n = words(table), stop
    parent, size, cursor = integers(frame[0]), integers(frame[1]), integers(frame[2])
    group, place, weight, loads = integers(frame[3]), integers(frame[4]), reals(frame[5]), reals(frame[6])
    total = 0.0
    for j in range(n):
        if parent[j] < 0:
            total += weight[j]
        else:
            size[parent[j]] += size[j]
            weight[parent[j]] += weight[j]
    free, heaviest = n, total / GROUPS
    for j in range(n - 1, -1, -1):
        above = parent[j]
        end = free if above < 0 else cursor[above]
        if above < 0:
            free -= size[j]
        else:
            cursor[above] -= size[j]
        place[j] = cursor[j] = end - 1
        if weight[j] > heaviest:
            group[j] = GROUPS
        elif above >= 0 and group[above] < GROUPS:
            group[j] = group[above]
        else:
            # Large branches are eliminated late, so they come first here.
            lightest = 0
            for g in range(GROUPS):
                lightest = g if loads[g] < loads[lightest] else lightest
            group[j] = lightest
            loads[lightest] += weight[j]


def by_branches(tree: Tree) -> tuple[np.ndarray, np.ndarray]:
    """A reordering with the same fill, and where in it each group of branches begins, and then the trunk.

    No group's rows of the factor refer to another's. Within each, the order is depth first, for the cache.
    """
    n = len(tree.parent)
    size, cursor, group, place = np.ones((4, n), np.int32)
    run_once(_deal, n, [tree.parent, size, cursor, group, place, tree.counts + 2.0, np.zeros(GROUPS)])
    cursor[place] = np.arange(n)
    order = cursor[np.argsort(group[cursor].astype(np.int8), kind="stable")]
    return order, np.searchsorted(group[order], np.arange(GROUPS + 1))
