"""A greedy order of least fill, on the quotient graph of Amestoy, Davis and Duff's minimum degree.

An eliminated node becomes a clique: the list of its neighbours, which stands for the edges among them. Each
remaining node lists its cliques, and then its other neighbours. Nodes with equal lists merge, and add up
their weights. The next pivot is chosen by Rothberg and Eisenstat's approximate fill.
"""

from __future__ import annotations

import math

import numpy as np

from ....native.launch import run_once
from ....native.pointers import integers, reals, words
from ....native.store import helper, ordered_kernel
from ..fill import hubs_of
from .pattern import BlockPattern

# The frame. A weight is 0 once its node is merged or gone, and is negated while it is in the newest clique.
# A node's degree bounds its neighbours' weight; a clique's is its members'. An absorbed clique's mark is 0.
_LISTS, _START, _LENGTH, _CLIQUES, _WEIGHT, _DEGREE, _MARK, _RING = range(8)
# Nodes wait in doubly linked queues, one for each score, whose heads follow the nodes in the same arrays.
_AFTER, _BEFORE, _HASH, _BUCKETS, _PIVOTS, _ORDER, _EDGES, _ROOM, _TOTAL, _ALLOWED, _MASK = range(8, 19)
# Queues for each unit of degree. With one, ties cost a third more multiply-adds on planar grids.
_QUEUES = 4


@helper
def _compact(table: int, pivots: int) -> int:
    """Closes the gaps that absorbed cliques have left, and gives the first free place."""
    frame = words(table)
    lists, start, length = integers(frame[_LISTS]), integers(frame[_START]), integers(frame[_LENGTH])
    free = frame[_EDGES]
    for k in range(pivots):
        clique = integers(frame[_PIVOTS])[k]
        if words(frame[_MARK])[clique]:
            for place in range(length[clique]):
                lists[free + place] = lists[start[clique] + place]
            start[clique] = free
            free += length[clique]
    return free


@helper
def _form_clique(table: int, pivot: int, free: int) -> int:
    """Unites the pivot's cliques and neighbours, takes them from their queues, and gives their weight."""
    frame = words(table)
    lists, start, length = integers(frame[_LISTS]), integers(frame[_START]), integers(frame[_LENGTH])
    weight, after, before = integers(frame[_WEIGHT]), integers(frame[_AFTER]), integers(frame[_BEFORE])
    cliques, end, size = integers(frame[_CLIQUES])[pivot], free, 0
    for k in range(cliques + 1):
        first, stop = start[pivot] + k, start[pivot] + length[pivot]
        if k < cliques:
            clique = lists[first]
            first, stop = start[clique] + 0, start[clique] + length[clique]
            words(frame[_MARK])[clique] = 0
        for place in range(first, stop):
            node = lists[place]
            if weight[node] > 0:
                size += weight[node]
                weight[node], lists[end] = -weight[node], node
                end += 1
                after[before[node]], before[after[node]] = after[node], before[node]
    start[pivot], length[pivot] = free, end - free
    return size


@helper
def _update_members(table: int, pivot: int, stamp: int) -> None:
    """Prunes their lists, bounds their degrees outside the new clique, and files them by a hash."""
    frame = words(table)
    lists, start, length = integers(frame[_LISTS]), integers(frame[_START]), integers(frame[_LENGTH])
    cliques, weight, degree = integers(frame[_CLIQUES]), integers(frame[_WEIGHT]), integers(frame[_DEGREE])
    mark, buckets = words(frame[_MARK]), integers(frame[_BUCKETS])
    members = range(start[pivot], start[pivot] + length[pivot])
    # A clique's mark becomes the stamp plus its weight outside the new one.
    for member in members:
        node = lists[member]
        for place in range(start[node], start[node] + cliques[node]):
            clique = lists[place]
            if mark[clique]:
                mark[clique] = (mark[clique] if mark[clique] >= stamp else stamp + degree[clique]) + weight[
                    node
                ]
    for member in members:
        node = lists[member]
        first = end = start[node] + 0
        outside = code = 0
        for place in range(first, first + cliques[node]):
            clique = lists[place]
            if mark[clique] > stamp:
                outside += mark[clique] - stamp
                code += clique
                lists[end] = clique
                end += 1
            else:
                mark[clique] = 0
        middle = end
        for place in range(first + cliques[node], first + length[node]):
            other = lists[place]
            if weight[other] > 0:
                outside += weight[other]
                code += other
                lists[end] = other
                end += 1
        # There is room, since the pivot or one of its cliques has left the list.
        lists[end] = lists[middle]
        lists[middle] = lists[first]
        lists[first] = pivot
        cliques[node], length[node] = middle - first + 1, end - first + 1
        degree[node] = outside if outside < degree[node] else degree[node]
        code &= frame[_MASK]
        integers(frame[_HASH])[node], integers(frame[_AFTER])[node], buckets[code] = code, buckets[code], node


@helper
def _merge_twins(table: int, pivot: int, stamp: int) -> int:
    """Merges the members that have equal lists. Gives a stamp above those that it used."""
    frame = words(table)
    lists, start, length = integers(frame[_LISTS]), integers(frame[_START]), integers(frame[_LENGTH])
    weight, ring, mark = integers(frame[_WEIGHT]), integers(frame[_RING]), words(frame[_MARK])
    after, buckets = integers(frame[_AFTER]), integers(frame[_BUCKETS])
    for member in range(start[pivot], start[pivot] + length[pivot]):
        code = integers(frame[_HASH])[lists[member]]
        node, buckets[code] = buckets[code], -1
        while node >= 0 and after[node] >= 0:
            if weight[node]:
                stamp += 1
                for place in range(start[node], start[node] + length[node]):
                    mark[lists[place]] = stamp
                other = after[node]
                while other >= 0:
                    if length[other] == length[node]:
                        place, stop = start[other] + 0, start[other] + length[other]
                        while place < stop and mark[lists[place]] == stamp:
                            place += 1
                        if place == stop:
                            weight[node] += weight[other]
                            weight[other] = length[other] = 0
                            ring[node], ring[other] = ring[other], ring[node]
                    other = after[other]
            node = after[node]
    return stamp + 1


@helper
def _enqueue(table: int, first: int, stop: int, size: int, left: int, n: int) -> int:
    """Scores the listed members of a clique of this size, and gives the head of their lowest queue."""
    frame = words(table)
    weight, degree = integers(frame[_WEIGHT]), integers(frame[_DEGREE])
    after, before = integers(frame[_AFTER]), integers(frame[_BEFORE])
    lowest = n + _QUEUES * left
    for member in range(first, stop):
        node = integers(frame[_LISTS])[member]
        own = 0 - weight[node]
        if own:
            joined = size - own if size else 0
            reach = degree[node] + joined if degree[node] + joined < left - own else left - own
            weight[node], degree[node] = own, reach
            # Twice the fill, partly shared among merged nodes. Its root is at most the degree.
            head = n + int(_QUEUES * math.sqrt((reach * reach - joined * joined) / math.sqrt(own)))
            after[node], before[node] = after[head], head
            before[after[head]] = node
            after[head] = node
            lowest = head if head < lowest else lowest
    return lowest


@ordered_kernel
def _eliminate(table: int, zero: int, n: int, sums: int, scratch: int) -> None:
    """Its first sum counts the nodes that were ordered before the factor was sure to be too large."""
    frame = words(table)
    length, weight = integers(frame[_LENGTH]), integers(frame[_WEIGHT])
    after, before, ring = integers(frame[_AFTER]), integers(frame[_BEFORE]), integers(frame[_RING])
    free, left, allowed = frame[_EDGES], frame[_TOTAL], frame[_ALLOWED]
    pivots, ordered, size, stamp = zero, zero, zero, zero + 2
    lowest = _enqueue(table, free, free + n, size, left, n)
    # The newest clique will fill in, whatever the rest of the order.
    while left and size * size // 2 <= allowed:
        while after[lowest] == lowest:
            lowest += 1
        pivot = after[lowest] + 0
        after[lowest], before[after[pivot]] = after[pivot], lowest
        own, weight[pivot] = weight[pivot], 0
        left -= own
        if free + n > frame[_ROOM]:
            free = _compact(table, pivots)
        size = _form_clique(table, pivot, free)
        _update_members(table, pivot, stamp)
        stamp = _merge_twins(table, pivot, stamp + frame[_TOTAL])
        head = _enqueue(table, free, free + length[pivot], size, left, n)
        lowest = head if head < lowest else lowest
        integers(frame[_DEGREE])[pivot], integers(frame[_PIVOTS])[pivots] = size, pivot
        free += length[pivot]
        pivots += 1
        allowed -= own * size + own * own // 2
        while ring[pivot] >= 0:
            integers(frame[_ORDER])[ordered] = pivot
            ordered += 1
            ring[pivot], pivot = -1, ring[pivot] + 0
    reals(sums)[0] = ordered


def least_fill_order(pattern: BlockPattern, most_entries: float) -> np.ndarray | None:
    """Of the nodes that have unknowns. None as soon as the factor is sure to have more entries."""
    n, edges = len(pattern.widths), len(pattern.indices)
    # A hub adds one row to the factor if it comes last. Among the others, it would make ordering quadratic.
    is_hub = hubs_of(pattern.graph) & (pattern.widths > 0)
    weight = np.where(is_hub, 0, pattern.widths)
    unit = int(np.gcd.reduce(weight)) or 1
    weight //= unit
    total, mask = int(weight.sum()), (1 << n.bit_length()) - 1
    # The cliques that are alive never list more than the graph did.
    lists = np.empty(2 * edges + 2 * n, np.int32)
    lists[:edges], lists[edges : edges + n] = pattern.indices, np.arange(n)
    cliques, hashes, pivots, order = np.zeros((4, n), np.int32)
    after = np.arange(n + _QUEUES * total + 1, dtype=np.int32)
    degree = (pattern.graph @ weight - weight).astype(np.int32)
    graph = [lists, pattern.indptr.copy(), np.diff(pattern.indptr), cliques, -weight, degree]
    merging: list[np.ndarray] = [np.ones(n, np.int64), np.arange(n, dtype=np.int32)]
    queues = [after, after.copy(), hashes, np.full(mask + 1, -1, np.int32), pivots, order]
    limits = [edges, len(lists), total, int(most_entries) // unit**2, mask]
    ordered = int(run_once(_eliminate, n, [*graph, *merging, *queues, *limits])[0])
    if ordered < np.count_nonzero(weight):
        return None
    return np.concatenate([order[:ordered], np.flatnonzero(is_hub)], dtype=np.int32)
