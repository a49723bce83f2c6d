"""A program joined to data: sizes, the values that depend on the data alone, and the layout of vectors."""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..compiler.codegen.emit import TILE_ENTRIES
from ..compiler.codegen.frame import Slot
from ..compiler.evaluation.evaluate import (
    dense,
    evaluate,
    extent,
    extents,
    full_shape,
    require_finite,
    row_indices,
)
from ..compiler.evaluation.indexing import incidence
from ..compiler.ir import Node, Phase, items_read
from ..compiler.program import Kernel, Program
from ..native.launch import THREADED_FROM, Launch
from ..native.spans import Span, any_span, span_of
from ..native.stacks import is_shared
from .data import with_kernel_indices

# A guess at an operator's work for each entry of its result: that of a pair of FFTs.
OPERATOR_WORK = 50


class Layout:
    """All variables in one flat real vector; a complex entry takes two places.

    In `shapes`, a stack is a matrix with a row for each item.
    """

    def __init__(self, variables: Sequence[Node], sizes: dict[str, int]) -> None:
        shapes = [full_shape(x, sizes) for x in variables]
        self.shapes = [(shape[0], math.prod(shape[1:])) for shape in shapes]
        self.dtypes = [np.complex128 if x.is_complex else np.float64 for x in variables]
        lengths = [
            math.prod(shape) * (1 + x.is_complex) for shape, x in zip(self.shapes, variables, strict=True)
        ]
        self.starts = [sum(lengths[:k]) for k in range(len(lengths) + 1)]
        self.size, self.has_matrices = (
            self.starts[-1],
            any(x.cols != 1 or x.stack is not None for x in variables),
        )
        self._parts = [
            (slice(a, b), dtype, shape)
            for a, b, dtype, shape in zip(self.starts, self.starts[1:], self.dtypes, shapes, strict=False)
        ]

    @property
    def span(self) -> Span:
        return span_of(self.size)

    def blocks(self, vector: np.ndarray) -> list[np.ndarray]:
        """A view for each variable: 2-D, or 3-D for a stack."""
        return [vector[part].view(dtype).reshape(shape) for part, dtype, shape in self._parts]

    def join(self, blocks: Sequence[np.ndarray], out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(self.size) if out is None else out
        for view, block in zip(self.blocks(out), blocks, strict=True):
            view[...] = block
        return out


class Worked(NamedTuple):
    """What has been computed from data: values, their memory for kernels, and the sizes of patterns."""

    values: dict[Node, Any]
    arrays: dict[Slot, np.ndarray]
    sizes: dict[str, int]


class Binding:
    """Shared by every point and thread. Data values are computed when a routine first needs them."""

    def __init__(
        self,
        program: Program,
        kernels: Any,
        values: dict[Node, Any],
        sizes: dict[str, int],
        known: Worked | None = None,
    ) -> None:
        self.program, self.kernels, self.sizes = program, kernels, sizes
        self.ranks = any_span(sizes.values()).ranks
        self.parameters = dict(values)
        self.layout = Layout(program.derivation.variables, sizes)
        self._values = values
        self._arrays: dict[Slot, np.ndarray] = {}
        if known is not None:
            self._values, self._arrays = known.values | values, dict(known.arrays)
            self.sizes.update(known.sizes)
        self._lock = threading.RLock()
        for node in program.routines["evaluate"].reads:
            if node.phase == Phase.DATA:
                self._require_finite(node)

    def _require_finite(self, node: Node) -> None:
        require_finite(node, self.value(node))

    def value(self, node: Node) -> Any:
        with self._lock:
            if node not in self._values:
                # Intermediate values are dropped, except the costly ones that others may share.
                scratch = dict(self._values)
                evaluate([node], scratch, self.sizes)
                self._values.update(
                    {n: v for n, v in scratch.items() if n == node or n.op in ("factor", "pattern")}
                )
            return self._values[node]

    def data(self, node: Node) -> Any:
        """The value of any expression in the parameters. A sparse one stays sparse."""
        return self.value(self.program.lower([node], keep_sparse=True)[0])

    def known_values(self) -> dict[Node, Any]:
        """The parameters, and what has been computed from them so far."""
        with self._lock:
            return dict(self._values)

    def worked(self) -> Worked:
        with self._lock:
            return Worked(dict(self._values), dict(self._arrays), dict(self.sizes))

    def array(self, slot: Slot) -> np.ndarray:
        """The memory behind a data slot, in the layout that kernels read."""
        with self._lock:
            if slot not in self._arrays:
                node = slot.subject
                assert isinstance(node, Node)
                dtype = np.complex128 if node.is_complex else np.float64
                if slot.kind == "value":
                    array = np.ascontiguousarray(dense(self.value(node)), dtype)
                elif slot.kind == "places":
                    array = np.ascontiguousarray(self.value(node))
                elif slot.kind in ("starts", "members"):
                    starts, members = incidence(self.value(node), extent(node.attr, self.sizes))
                    self._arrays |= {Slot("starts", node): starts, Slot("members", node): members}
                    array = self._arrays[slot]
                else:
                    matrix = self._values[node] = with_kernel_indices(self.value(node))
                    array = row_indices(matrix) if slot.kind == "row" else getattr(matrix, slot.kind)
                    array = np.asarray(array, dtype) if slot.kind == "data" else array
                self._arrays[slot] = array
            return self._arrays[slot]

    def entries(self, node: Node) -> int:
        return math.prod(extents(node, self.sizes))

    def room(self, kernel: Kernel) -> int:
        """The floats that one scratch tile of a kernel needs, in whole cache lines and off a power of two."""
        operands = self.program.scheduler.operands
        nodes = [m for n in kernel.step.nodes for m in (n, *n.args, *(a for a, row in operands(n) if row))]
        sizes = [
            self.entries(n) if kernel.step.rows is None else extent(n.cols, self.sizes)
            for n in nodes
            if not n.sparse
        ]
        return (2 * max(TILE_ENTRIES, *sizes) // 8 + 3) * 8

    def work(self, step: Kernel | Node) -> tuple[int, np.ndarray | None]:
        """The entries that a step touches, and the row pointer of its largest sparse matrix."""
        if isinstance(step, Node):
            if step.op == "apply":
                return OPERATOR_WORK * max(self.entries(step), self.entries(step.args[1])), None
            if step.op not in ("matmul", "frechet", "function", "factor"):
                is_moved = step.stack is not None and self.program.derivation.moves_items
                return math.prod(full_shape(step, self.sizes)) * is_moved, None
            stack = extent(step.stack or 1, self.sizes)
            inner = extent(step.args[0].cols, self.sizes)
            return stack * inner * (self.entries(step) // (min(16, *extents(step, self.sizes)) or 1)), None
        if step.step.over_items:
            return self._item_work(step)
        work, indptr = 0, None
        for node in step.step.nodes:
            if node.op == "sparse_product":
                own = self.array(Slot("indptr", node.args[0]))
                work += int(own[-1]) * -(-extent(node.cols, self.sizes) // 4)
                indptr = own if indptr is None or own[-1] > indptr[-1] else indptr
            work += self.entries(node.args[0] if node.op in ("sum", "gram") else node)
        return work, indptr

    def launch(
        self, kernel: Kernel, frame: np.ndarray, slots: Mapping[Node, Slot], sum_count: int, scratch: int
    ) -> Launch:
        """`slots` are those of the kernel's routine."""
        work, indptr = (0, None) if kernel.step.rows is None else self.work(kernel)
        function, rows = getattr(self.kernels, kernel.name), extent(kernel.step.rows or 1, self.sizes)
        return Launch(function, frame, rows, work, sum_count, scratch, indptr, not self.prefers_blas)

    def _item_work(self, kernel: Kernel) -> tuple[int, np.ndarray | None]:
        work, starts = 0, None
        for node in kernel.step.nodes:
            count = extent(items_read(node) or 1, self.sizes)
            work += count * self.entries(node.args[0] if node.op in ("restack", "sum", "by_slopes") else node)
            if node.op == "collect":
                starts = self.array(Slot("starts", node.args[1]))
        return work, starts

    @cached_property
    def _product_work(self) -> tuple[int, int]:
        steps = self.program.routines["product"].steps
        for node in self.program.routines["product"].reads:
            if node.phase == Phase.DATA:
                self.value(node)
        works = [(isinstance(step, Node), self.work(step)[0]) for step in steps]
        return sum(w for is_host, w in works if is_host), sum(w for is_host, w in works if not is_host)

    @property
    def product_work(self) -> int:
        """The entries that one derivative product touches: the unit in which solvers count work."""
        return sum(self._product_work)

    @cached_property
    def signature(self) -> tuple[Any, ...] | None:
        """Bindings with equal signatures, other than None, need the same memory and launches."""
        return None if self.program.has_patterns else (self.program, self._product_work, dict(self.sizes))

    @property
    def prefers_blas(self) -> bool:
        """Whether dense products dominate, so that the threads go to BLAS and not to the kernels."""
        host, kernels = self._product_work
        return host > max(2 * kernels, 4 * THREADED_FROM)

    @cached_property
    def keeps_blas_threads(self) -> bool:
        """Not if it has stacks whose items are shared among threads of our own."""
        steps = self.program.routines["product"].steps
        stacked = [
            (extent(step.stack, self.sizes), max(extents(step, self.sizes)))
            for step in steps
            if isinstance(step, Node) and step.stack is not None
        ]
        return self.prefers_blas and not any(is_shared(count, n) for count, n in stacked)
