"""The state at one point: its field, the values hoisted out of the product, and their routines."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..compiler.codegen.frame import Slot
from ..compiler.evaluation.evaluate import dense, evaluate, extent, extents, full_shape, rules_for
from ..compiler.evaluation.factorization import Factorization
from ..compiler.ir import Node, Phase
from ..compiler.program import TIERS, Kernel
from ..native.launch import Launch, Plan, address, empty
from ..native.spans import span_of
from .binding import Binding

Vector = np.ndarray
Step = Callable[[Vector, Vector], None]
# Temporaries by (shape, complex, ordinal). Points that share them must be used by one thread.
Temporaries = dict[tuple[Any, ...], np.ndarray]

# A routine needs its own tier and all before it.
_TIERS_FOR = {name: tuple(TIERS)[: k + 1] for k, names in enumerate(TIERS.values()) for name in names}


class Point:
    """Write the point into `x`, call `evaluate`, then apply the operators. Outputs must not alias inputs."""

    def __init__(self, binding: Binding, temporaries: Temporaries | None = None) -> None:
        self.binding, self.layout = binding, binding.layout
        self.x, self.field = empty(self.layout.size), empty(self.layout.size)
        self.blocks = self.layout.blocks(self.x)
        self.cost = self.residual_norm = self.ambient_norm = math.nan
        self.products = 0
        program = binding.program
        self._routines = program.routines
        self._temporaries = {} if temporaries is None else temporaries
        self._values: dict[Node, Any] = dict(zip(program.derivation.variables, self.blocks, strict=True))
        self._values.update(
            zip(self._routines["evaluate"].outputs, self.layout.blocks(self.field), strict=False)
        )
        self._runners: dict[str, _Runner] = {}
        self._prepared: set[str] = set()
        self._ready: dict[str, _Runner] = {}
        self._derived: dict[Node, Any] = {}

    def rebind(self, binding: Binding) -> None:
        """Serve other data of the same `signature`, without setting every launch up again."""
        self.binding = binding
        for runner in self._runners.values():
            runner.rebind(binding)

    def _runner(self, name: str) -> _Runner:
        if name not in self._runners:
            self._runners[name] = _Runner(self.binding, name, self._values, self._temporaries)
        return self._runners[name]

    def evaluate(self) -> bool:
        """Whether the cost and the field are finite at `x`."""
        self._prepared.clear()
        self._ready.clear()
        self._derived.clear()
        runner = self._runner("evaluate")
        runner.run(self.x, self.field)
        self.cost, field_square, ambient_square = (value.item() for value in runner.scalars)
        self.residual_norm, self.ambient_norm = math.sqrt(field_square), math.sqrt(ambient_square)
        span = self.layout.span
        if not 1e-140 < self.residual_norm < 1e140 and (peak := float(span.max(np.abs(self.field)))) > 0:
            # The sum of squares has left the range of floating point.
            self.residual_norm = peak * float(span.norm(self.field / peak)) if peak < math.inf else peak
        if not self.ambient_norm < math.inf:
            self.ambient_norm = self.residual_norm
        return math.isfinite(self.cost) and math.isfinite(self.residual_norm)

    def _prepare_values(self, name: str) -> None:
        for tier in _TIERS_FOR[name]:
            if tier not in self._prepared and self._routines[tier].steps:
                self._runner(tier).run(self.x, self.field)
            self._prepared.add(tier)

    def _prepare(self, name: str) -> _Runner:
        self._prepare_values(name)
        self._ready[name] = self._runner(name)
        return self._ready[name]

    def apply(self, name: str, v: Vector, out: Vector) -> Vector:
        if name not in self._routines:
            if name.startswith("to_"):
                return self.apply("project", v, out)
            name = "product" if name == "adjoint" else "operator"
        (self._ready.get(name) or self._prepare(name)).run(v, out)
        return out

    def product(self, v: Vector, out: Vector) -> float:
        """out = ∇X·v for a tangent v; gives ⟨v, out⟩."""
        self.products += 1
        runner = self._ready.get("product") or self._prepare("product")
        runner.run(v, out)
        return runner.scalars[0].item()

    def compiled_product(self) -> tuple[np.ndarray, int] | None:
        """For compiled callers, if it has no step in NumPy: its plan's words, and its result's address."""
        return (self._ready.get("product") or self._prepare("product")).compiled

    def adjoint(self, v: Vector, out: Vector) -> None:
        self.products += 1
        self.apply("adjoint", v, out)

    def project(self, v: Vector, out: Vector) -> Vector:
        return self.apply("project", v, out)

    def coupling_operand(self, slot: Slot) -> np.ndarray:
        """What a kernel of the program's couplings reads at this point."""
        if slot.subject.phase == Phase.DATA:
            return self.binding.array(slot)
        self._prepare_values("couplings")
        return self._values[slot.subject]

    def values(self, nodes: Sequence[Node]) -> list[Any]:
        """Any expressions at this point, by NumPy, reusing the factorisations that the kernels hold."""
        return self.computed(self.binding.program.lower(nodes, keep_sparse=True))

    def factorization(self, variable: Node) -> Factorization:
        return self.computed([Node("factor", [variable], variable.shape)])[0]

    def computed(self, lowered: Sequence[Node]) -> list[Any]:
        """The same for expressions that are lowered already."""
        program = self.binding.program
        if not self._derived:
            self._derived.update(self.binding.known_values())
            self._derived.update(zip(program.derivation.variables, self.blocks, strict=True))
            held = program.kept.intersection(self._routines["evaluate"].stored)
            self._derived.update({node: self._values[node] for node in held if node in self._values})
        return evaluate(lowered, self._derived, self.binding.sizes)


class _Runner:
    """One routine with memory for all its values."""

    def __init__(
        self, binding: Binding, name: str, shared: dict[Node, Any], temporaries: Temporaries
    ) -> None:
        self.binding, self.shared, self.temporaries = binding, shared, temporaries
        program = binding.program
        self.routine = routine = program.routines[name]
        self.private: dict[Node, Any] = {}
        self._ordinals: Counter[tuple[Any, ...]] = Counter()
        self._data = [node for node in routine.reads if node.phase == Phase.DATA]
        self._data_slots: list[tuple[int, Slot]] = []
        self.rebind(binding)
        kernels = [step for step in routine.steps if isinstance(step, Kernel)]
        self.frame = np.zeros(len(program.frame.slots), np.int64)
        room = max((binding.room(kernel) for kernel in kernels if kernel.scratch_count), default=0)
        launches = {kernel.name: self._launch(kernel, room) for kernel in kernels}
        for slot in dict.fromkeys(slot for kernel in kernels for slot in kernel.slots):
            self.frame[program.frame.slots[slot]] = room if slot.kind == "room" else self._word(slot)
        self.scalars = [self._home(node)[node] for node in routine.outputs[len(binding.layout.shapes) :]]

        offsets = [8 * start for start in binding.layout.starts[:-1]]
        self.steps: list[Step] = []
        pending: list[Launch] = []
        for step in [*routine.steps, None]:
            if isinstance(step, Kernel):
                pending.append(launches[step.name])
                continue
            if pending:
                self.steps.append(Plan(self.frame, pending, offsets))
                pending = []
            if step is not None:
                self.steps.append(self._host_step(step))
        is_native = len(self.steps) == 1 and isinstance(self.steps[0], Plan)
        self.run: Step = self.steps[0] if is_native else _in_sequence(self.steps)
        self.compiled = None
        if name == "product" and isinstance(self.run, Plan):
            self.compiled = self.run.words, address(self.scalars[0])

    def rebind(self, binding: Binding) -> None:
        self.binding = binding
        for node in self._data:
            self.private[node] = binding.value(node)
        for index, slot in self._data_slots:
            self.frame[index] = address(binding.array(slot))

    def _home(self, node: Node) -> dict[Node, Any]:
        return self.shared if node.phase == Phase.POINT else self.private

    def _launch(self, kernel: Kernel, room: int) -> Launch:
        binding = self.binding
        floats = [binding.entries(node) * (1 + node.is_complex) for node in kernel.reductions]
        launch = binding.launch(
            kernel, self.frame, self.routine.slots, sum(floats), room * kernel.scratch_count
        )
        for k, node in enumerate(kernel.reductions):
            part = launch.sums[sum(floats[:k]) : sum(floats[: k + 1])]
            self._home(node)[node] = part.view(_dtype(node)).reshape(extents(node, binding.sizes))
        return launch

    def _word(self, slot: Slot) -> int:
        if slot.kind == "size":
            return self.binding.sizes[str(slot.subject)]
        if not isinstance(node := slot.subject, Node):
            return 0
        if node.phase == Phase.DATA and node not in self.routine.stored:
            self._data_slots.append((self.binding.program.frame.slots[slot], slot))
            return address(self.binding.array(slot))
        return address(self._buffer(node))

    def _buffer(self, node: Node) -> np.ndarray:
        home = self.shared if node in self.shared else self._home(node)
        if node not in home:
            key: tuple[Any, ...] = (full_shape(node, self.binding.sizes), _dtype(node))
            if node in self.binding.program.kept or node in self.routine.outputs:
                home[node] = empty(*key)
            else:
                self._ordinals[key] += 1
                pooled = (*key, self._ordinals[key])
                if pooled not in self.temporaries:
                    self.temporaries[pooled] = empty(*key)
                home[node] = self.temporaries[pooled]
        return home[node]

    def _host_step(self, node: Node) -> Step:
        """A step in NumPy. Its result is copied to fixed memory only if a kernel reads it."""
        sizes, blocks = self.binding.sizes, self.binding.layout.blocks
        home, rule = self._home(node), rules_for(sizes)[node.op]
        slots = [self.routine.slots.get(arg, Slot("value", arg)) for arg in node.args]
        homes = [
            self.shared if slot.subject in self.shared else self._home(arg)
            for slot, arg in zip(slots, node.args, strict=True)
        ]
        is_product = node.op == "matmul" and node.stack is None and not any(a.sparse for a in node.args)
        is_product = is_product and not span_of(extent(node.args[0].cols, sizes)).is_split
        is_read = Slot("value", node) in self.binding.program.frame.slots
        port = self.routine.slots.get(node, Slot("value", node))
        is_field = node in self.routine.outputs and port.kind == "value"
        buffer = self._buffer(node) if is_product or is_read or is_field else None

        def step(source: Vector, target: Vector) -> None:
            args = [
                table[slot.subject]
                if slot.kind == "value"
                else blocks(source if slot.kind == "in" else target)[slot.subject]
                for table, slot in zip(homes, slots, strict=True)
            ]
            if port.kind == "out":
                blocks(target)[port.subject][...] = dense(rule(node, sizes, *args))
            elif buffer is None:
                home[node] = rule(node, sizes, *args)
            elif is_product:
                np.matmul(args[0], args[1], out=buffer)
            else:
                buffer[...] = dense(rule(node, sizes, *args))

        return step


def _in_sequence(steps: list[Step]) -> Step:
    def run(source: Vector, target: Vector) -> None:
        with np.errstate(all="ignore"):
            for step in steps:
                step(source, target)

    return run


def _dtype(node: Node) -> type:
    return np.complex128 if node.is_complex else np.float64
