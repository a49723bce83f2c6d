"""The derivative of a sum over a graph, block by block, in the coordinates of the items' tangent spaces."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import breadth_first_order

from ...compiler.analysis.couplings import Coupling, End
from ...compiler.codegen.frame import Slot
from ...compiler.evaluation.evaluate import extent
from ...compiler.program import CouplingKernel, Kernel
from ...native.launch import Launch, Plan, address, run_once
from ...native.pointers import reals, words
from ...native.store import ordered_kernel
from ..costs import CALL, COMPILE, WRITE
from ..factors.supernodal import BlockPattern
from ..interface import Site
from ..rows import NEARLY_A_TREE, is_local
from .nodes import Nodes

# The entries of the terms' blocks that are held at a time. All together may be many times the matrix.
_BATCH = 2**22
# Nodes of what is too small to fill in badly.
_SMALL = 1500


class Batch(NamedTuple):
    """Consecutive terms of one sum."""

    first: int
    # By the number of their coupling: for each term, the block's transpose.
    blocks: dict[int, np.ndarray]


@ordered_kernel
def _accumulate(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """Serial, so that the terms add up in one order."""
    out, count = reals(words(table)[0]), words(table)[1]
    for term in range(start, stop):
        for number in range(count):
            record = words(table, 2 + 6 * number)
            columns, rows, stride = record[2], record[3], record[4]
            block, first = reals(record[0], term * rows * columns), words(record[1])[term] + record[5]
            j = k = 0
            while j < columns:
                place, end = first + j, k + rows
                while k < end:
                    out[place] += block[k]
                    place, k = place + stride, k + 1
                j += 1


class Graph:
    """What is the same at every point: the nodes that each term joins, and the pattern of their blocks."""

    def __init__(self, site: Site) -> None:
        self.site, self.couplings = site, site.binding.program.couplings
        self._items = [
            x if f.count is not None else x[:, None] if self._is_by_rows(k) else x[None]
            for k, (f, x) in enumerate(zip(site.manifolds, site.point.blocks, strict=True))
        ]
        self.counts = [len(items) for items in self._items]
        self.nodes = self.nodes_with(
            {k: np.empty((len(items), 0, self.width(k))) for k, items in enumerate(self._items)}
        )
        self._first_nodes = np.cumsum([0, *(group.nodes for group in self.nodes.groups)])
        self._starts: dict[tuple[Any, ...], np.ndarray] = {}
        self._compiled: set[bool] = set()
        self._buffers: dict[tuple[bool, int], np.ndarray] = {}

    def _is_by_rows(self, k: int) -> bool:
        derivation = self.site.binding.program.derivation
        return not derivation.scales.unrolled_shape(derivation.variables[k])

    def width(self, k: int) -> int:
        return self.site.manifolds[k].dimension // self.counts[k]

    def nodes_with(self, frames: Mapping[int, np.ndarray]) -> Nodes:
        pairs = [(c.target.variable, c.source.variable) for c in self.couplings]
        return Nodes(self.site.layout, pairs, frames, self.counts)

    def frames(self) -> dict[int, np.ndarray]:
        site = self.site
        found = (
            f.item.tangent_bases(x.reshape(items.shape)) if f.is_constrained else None
            for f, x, items in zip(site.manifolds, site.point.blocks, self._items, strict=True)
        )
        return {k: bases for k, bases in enumerate(found) if bases is not None}

    def terms(self, coupling: Coupling) -> int:
        return extent(coupling.terms, self.site.binding.sizes)

    def _widths(self, coupling: Coupling) -> tuple[int, int]:
        return self.width(coupling.source.variable), self.width(coupling.target.variable)

    def _kernels(self, is_diagonal: bool) -> list[CouplingKernel]:
        return [own for own in self.site.binding.program.coupling_kernels if own.is_diagonal == is_diagonal]

    @cached_property
    def term_entries(self) -> int:
        return sum(self.terms(c) * math.prod(self._widths(c)) for c in self.couplings)

    def work(self, is_diagonal: bool) -> float:
        """Of an assembly. The first compiles its kernels, which counts even if they are cached."""
        work = self._kernel_work / (2 if is_diagonal else 1)
        return work if is_diagonal in self._compiled else work + COMPILE * self._extra_lines[is_diagonal]

    @cached_property
    def _kernel_work(self) -> float:
        """Each entry of a block is an inner product with one of the target's basis vectors."""
        sizes = ((self.terms(c), *self._widths(c)) for c in self.couplings)
        return sum(CALL + terms * source * target * max(WRITE, target) for terms, source, target in sizes)

    @cached_property
    def _extra_lines(self) -> list[int]:
        """Of the kernels for all blocks and for the diagonal ones, beyond what any solve compiles."""
        steps = [step for routine in self.site.binding.program.routines.values() for step in routine.steps]
        others = sum(step.source.count("\n") for step in steps if isinstance(step, Kernel))
        lines = (sum(own.source.count("\n") for own in self._kernels(flag)) for flag in (False, True))
        return [max(count - others, 0) for count in lines]

    def _key(self, end: End) -> tuple[int, Any]:
        return self.nodes.groups.index(self.nodes.place(end.variable)[0]), end.places

    def items_at(self, end: End) -> np.ndarray:
        if end.places is None:
            return np.arange(self.counts[end.variable], dtype=np.int32)
        return self.site.binding.array(Slot("places", end.places)).ravel()

    def _nodes_at(self, end: End) -> np.ndarray:
        return self.items_at(end) + np.int32(self._first_nodes[self._key(end)[0]])

    @cached_property
    def _joined(self) -> dict[frozenset[tuple[int, Any]], Coupling]:
        return {frozenset(map(self._key, c[1:3])): c for c in self.couplings}

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        ends = [tuple(map(self._nodes_at, c[1:3])) for key, c in self._joined.items() if len(key) == 2]
        own = np.arange(self._first_nodes[-1], dtype=np.int32)
        rows, columns = (
            np.concatenate([own, *(pair[k] for pair in ends for k in order)]) for order in ((0, 1), (1, 0))
        )
        return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(len(own),) * 2)

    @cached_property
    def _without_hubs(self) -> sparse.csr_array:
        """A variable that all terms share would make every node a neighbour's neighbour of every other."""
        graph = self.adjacency
        is_kept = np.diff(graph.indptr) < graph.shape[0] / 2
        return graph if len(self.nodes.groups) == 1 or is_kept.all() else graph[is_kept][:, is_kept]

    @cached_property
    def is_scattered(self) -> bool:
        """Whether it is large, and neither like a mesh nor nearly a tree, so that its factors fill in."""
        graph = self._without_hubs
        return graph.shape[0] > _SMALL and graph.nnz > NEARLY_A_TREE * graph.shape[0] and not is_local(graph)

    @cached_property
    def depth(self) -> int:
        """The edges to the farthest node from one with the most neighbours: at least half the diameter."""
        graph = self._without_hubs
        if not graph.shape[0]:
            return 0
        order, parents = breadth_first_order(graph, int(np.diff(graph.indptr).argmax()))
        node, depth = order[-1], 0
        while (node := parents[node]) >= 0:
            depth += 1
        return depth

    def has_blocks(self, one: End, other: End) -> bool:
        """Whether the pattern has a place for each term's block between these."""
        keys = frozenset(map(self._key, (one, other)))
        return len(keys) == 1 or keys in self._joined

    @cached_property
    def pattern(self) -> BlockPattern:
        groups = self.nodes.groups
        widths = np.repeat([group.width for group in groups], [group.nodes for group in groups])
        return BlockPattern(self.adjacency.indptr, self.adjacency.indices, widths)

    @cached_property
    def _block_starts(self) -> sparse.csr_array:
        pattern = self.pattern
        return sparse.csr_array(
            (pattern.block_starts[:-1], pattern.indices, pattern.indptr), self.adjacency.shape
        )

    @cached_property
    def diagonal_places(self) -> np.ndarray:
        """Of each unknown, among the pattern's entries."""
        pattern = self.pattern
        within = np.arange(pattern.unknowns) - np.repeat(pattern.node_starts[:-1], pattern.widths)
        firsts, widths = (
            np.repeat(a, pattern.widths) for a in (self._block_starts.diagonal(), pattern.widths)
        )
        return firsts + within * (widths + 1)

    def add(
        self,
        out: np.ndarray,
        first: int,
        blocks: Iterable[tuple[End, End, np.ndarray]],
        is_diagonal: bool = False,
    ) -> None:
        """From term `first` on, to the pattern's entries, or to the nodes' own blocks one after the other."""
        records: dict[int, list[list[Any]]] = defaultdict(list)
        for target, source, values in blocks:
            group, rows = self.nodes.place(target.variable)
            other, columns = self.nodes.place(source.variable)
            if values.size and (group is other or not is_diagonal):
                starts = self._starts_of(target, source, is_diagonal)[first:]
                offset = int(rows.start * other.width + columns.start)
                records[len(values)].append([values, starts, *values.shape[1:], other.width, offset])
        for terms, own in records.items():
            run_once(_accumulate, terms, [out, len(own), *(word for record in own for word in record)])

    def _starts_of(self, target: End, source: End, is_diagonal: bool) -> np.ndarray:
        """For each term, where the block of its two nodes begins."""
        key = self._key(target), self._key(source), is_diagonal
        if key not in self._starts:
            if is_diagonal:
                *earlier, group = self.nodes.groups[: key[0][0] + 1]
                before = sum(g.nodes * g.width**2 for g in earlier)
                starts = before + self.items_at(target).astype(np.int64) * group.width**2
            else:
                starts = self._block_starts[self._nodes_at(target), self._nodes_at(source)]
            self._starts[key] = np.ascontiguousarray(starts, np.int64)
        return self._starts[key]

    def batches(self, frames: Mapping[int, np.ndarray], is_diagonal: bool) -> Iterator[Batch]:
        """At the current point. Each overwrites the last one of its sum."""
        site, program = self.site, self.site.binding.program
        self._compiled.add(is_diagonal)
        bases = []
        known: dict[Slot, np.ndarray | int] = {}
        for k in range(len(self.counts)):
            bases.append(
                basis := np.ascontiguousarray(frames[k].mT) if k in frames else np.eye(self.width(k))
            )
            record = [address(basis), self.width(k), basis[0].size if k in frames else 0]
            known[Slot("basis", k)] = np.array(record, np.int64)
        for kernel in self._kernels(is_diagonal):
            shapes = {number: self._widths(self.couplings[number]) for number in kernel.numbers}
            terms, each = extent(kernel.count, site.binding.sizes), sum(map(math.prod, shapes.values()))
            most = max(min(terms, _BATCH // max(each, 1)), 1)
            for number, shape in shapes.items():
                if (is_diagonal, number) not in self._buffers:
                    self._buffers[is_diagonal, number] = np.empty((most, *shape))
            for first in range(0, terms, most):
                site.check_time()
                count = min(most, terms - first)
                blocks = {number: self._buffers[is_diagonal, number][:count] for number in shapes}
                for number, block in blocks.items():
                    # The kernel counts from the first term of the sum.
                    known[Slot("blocks", number)] = address(block) - first * block[0].nbytes
                frame = np.zeros(len(program.frame.slots), np.int64)
                for slot in kernel.slots:
                    word = known[slot] if slot in known else site.point.coupling_operand(slot)
                    frame[program.frame.slots[slot]] = address(word) if isinstance(word, np.ndarray) else word
                compiled = getattr(site.binding.kernels, kernel.name)
                launch = Launch(compiled, frame, count, 4 * count * each, first=first)
                Plan(frame, [launch])(launch.sums, launch.sums)
                yield Batch(first, blocks)

    @property
    def fits_in_a_batch(self) -> bool:
        return self.term_entries <= _BATCH

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        pattern, groups = self.pattern, self.nodes.groups
        shape = (pattern.unknowns,) * 2
        if len(groups) == 1 and groups[0].width:
            blocks = values.reshape(-1, groups[0].width, groups[0].width)
            return sparse.bsr_array((blocks, pattern.indices, pattern.indptr), shape=shape).tocsr()
        sizes = np.diff(pattern.block_starts)
        rows = np.repeat(np.repeat(pattern.node_starts[:-1], np.diff(pattern.indptr)), sizes)
        within = np.arange(pattern.entries) - np.repeat(pattern.block_starts[:-1], sizes)
        down, across = np.divmod(within, np.repeat(pattern.widths[pattern.indices], sizes))
        columns = np.repeat(pattern.node_starts[pattern.indices], sizes) + across
        return sparse.csr_array(
            (values, ((rows + down).astype(np.int32), columns.astype(np.int32))), shape=shape
        )
