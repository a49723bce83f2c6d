"""A program joined to this rank's rows."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ...compiler.codegen.frame import Slot
from ...compiler.evaluation.evaluate import extent, row_indices
from ...compiler.ir import Node, Phase, postorder
from ...compiler.program import Kernel, Program
from ...distributed.communicator import Communicator
from ...distributed.matrix import SpreadMatrix
from ...distributed.passes import Reading, overlapped
from ...distributed.rules import require_covered
from ...distributed.spread import flat_size
from ...native.launch import Launch
from ...native.spans import span_of
from ..binding import Binding, Worked


class SpreadBinding(Binding):
    """Its methods are collective. Work is counted over all ranks, so that they take the same decisions."""

    ranks: Communicator
    # With threads, BLAS might round the replicated values differently on each rank.
    prefers_blas = keeps_blas_threads = False
    # Its launches hold plans for its own matrices.
    signature = None

    def __init__(
        self,
        program: Program,
        kernels: Any,
        values: dict[Node, Any],
        sizes: dict[str, int],
        known: Worked | None,
    ) -> None:
        routines, derivation = program.routines.values(), program.derivation
        roots = [node for routine in routines for node in (*routine.outputs, *routine.stored, *routine.reads)]
        for node in postorder([*roots, *program.lower([*derivation.ambient_field, *derivation.field])]):
            require_covered(node, sizes)
        super().__init__(program, kernels, values, sizes, known)
        pairs = zip(derivation.variables, self.layout.shapes, strict=True)
        self.layout.size = flat_size(
            [(rows, cols * (1 + x.is_complex)) for x, (rows, cols) in pairs], self.ranks
        )
        for name in ("evaluate", "product"):
            for node in program.routines[name].reads:
                if node.phase == Phase.DATA and isinstance(value := self.value(node), SpreadMatrix):
                    _ = value.columns.plan

    def _require_finite(self, node: Node) -> None:
        self.value(node)
        self.ranks.call(super()._require_finite, node)

    def array(self, slot: Slot) -> np.ndarray:
        matrix = self.value(slot.subject)
        if isinstance(matrix, SpreadMatrix) and slot not in self._arrays:
            array = row_indices(matrix) if slot.kind == "row" else getattr(matrix, slot.kind)
            dtype = np.complex128 if slot.subject.is_complex else np.float64
            self._arrays[slot] = np.asarray(array, dtype) if slot.kind == "data" else array
        return super().array(slot)

    @cached_property
    def _product_work(self) -> tuple[int, int]:
        host, kernels = self.ranks.sum(np.array(super()._product_work))
        return int(host), int(kernels)

    def launch(
        self, kernel: Kernel, frame: np.ndarray, slots: Mapping[Node, Slot], sum_count: int, scratch: int
    ) -> Launch:
        rows = extent(kernel.step.rows or 1, self.sizes)
        if not span_of(rows).is_split:
            return super().launch(kernel, frame, slots, sum_count, scratch)
        function, work, places = (
            getattr(self.kernels, kernel.name),
            self.work(kernel)[0],
            self.program.frame.slots,
        )
        products = [node for node in kernel.step.nodes if node.op in ("sparse_product", "sampled")]
        if not products:
            return span_of(rows).launch(function, frame, rows, work, sum_count, scratch)
        readings = []
        for node in products:
            matrix, operand = node.args[0], node.args[1 if node.op == "sparse_product" else 2]
            place = places[slots.get(operand, Slot("value", operand))]
            row_bytes = 8 * extent(operand.cols, self.sizes) * (1 + operand.is_complex)
            readings.append(Reading(self.value(matrix), place, row_bytes, places[Slot("indices", matrix)]))
        over_entries = products[0].op == "sampled"
        return overlapped(self.ranks, function, frame, readings, work, sum_count, scratch, True, over_entries)
