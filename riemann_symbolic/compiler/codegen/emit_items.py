"""Source for a pass over a stack's items: a statement for each small matrix, which `native` unrolls."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ..analysis.couplings import Coupling, End
from ..evaluation.evaluate import dense, evaluate
from ..ir import Node, Phase, postorder
from ..lowering.schedule import Pass, Scheduler, is_reduction
from .emit import elementary_name, indented
from .formulas import comment
from .frame import Frame, Slot

_TEMPLATES = {
    "transpose": "{0}.T",
    "conj": "{0}.conj()",
    "matmul": "{0} @ {1}",
    "times": "small.each(native.times, {0}, {1})",
    "larger": "small.each(np.maximum, {0}, {1})",
    "exp_below": "small.each(native.exp_below, {0}, {1})",
    "trace": "small.sum(small.diagonal({0}))",
    "function": "small.inverse({0})",
    "broadcast": "small.spread({0}, {shape})",
    "sum": "small.sum({0}, {shape})",
    "power": "small.power({0}, {attr!r}{kind})",
    "polynomial": "small.polynomial({0}, {attr!r})",
    "guard": "small.guard({0}, {1}, {attr!r})",
    "indicator": "small.indicator({0}, *{attr!r})",
}


def _kind(node: Node) -> str:
    return ", complex=True" if node.is_complex else ""


class Statements:
    """Writes values for the current item. Those in `placed` or inline are computed; others are read."""

    def __init__(self, frame: Frame, slots: Mapping[Node, Slot], scheduler: Scheduler) -> None:
        self.frame, self.slots, self.scheduler = frame, slots, scheduler
        self.placed: set[Node] = set()
        self.lines: list[str] = []
        self.known: dict[Node, str] = {}
        self.used: list[Slot] = []

    def slot(self, slot: Slot) -> int:
        self.used.append(slot)
        return self.frame.index(slot)

    def memory(self, node: Node) -> int:
        node = node.args[0] if node.op == "unstack" else node
        return self.slot(self.slots.get(node, Slot("value", node)))

    def shape(self, node: Node) -> tuple[int, int]:
        shape = self.scheduler.scales.unrolled_shape(node)
        assert shape is not None
        return shape

    def value(self, node: Node) -> str:
        if node not in self.known:
            text = self._text(node)
            self.known[node] = text if text.isidentifier() else self.frame.names(node)
            if not text.isidentifier():
                self.lines.append(f"{self.known[node]} = {text}")
        return self.known[node]

    def _constant(self, node: Node) -> np.ndarray | None:
        """Its entries, if they follow from the unrolled sizes alone. Their zeros then cost nothing."""
        if node.phase != Phase.DATA or node.stack is not None:
            return None
        fixed, parts = self.scheduler.scales.fixed, postorder([node])
        dims = {dim for part in parts for dim in (*part.shape, part.attr if part.op == "size" else 1)}
        if any(part.op == "input" or part.stack is not None for part in parts):
            return None
        if not all(isinstance(dim, int) or dim in fixed for dim in dims):
            return None
        entries = dense(evaluate([node], {}, dict(fixed))[0])
        return entries if np.isfinite(entries).all() else None

    def _text(self, node: Node) -> str:
        op, kind = node.op, _kind(node)
        if op == "places":
            return f"item.place({self.slot(Slot('places', node))})"
        if node not in self.placed and (entries := self._constant(node)) is not None:
            return f"small.constant({entries.tolist()})"
        if op == "unstack" or not (node in self.placed or self.scheduler.is_inline(node)):
            reader = "shared" if node.stack is None else "read"
            return f"item.{reader}({self.memory(node)}, {self.shape(node)}{kind})"
        if op == "take":
            stack, where = self.memory(node.args[0]), self.value(node.args[1])
            return f"item.read({stack}, {self.shape(node)}, {where}{kind})"
        if op == "collect":
            lists = ", ".join(str(self.slot(Slot(part, node.args[1]))) for part in ("starts", "members"))
            return f"item.collect({self.memory(node.args[0])}, {self.shape(node)}, {lists}{kind})"
        args = [self.value(a) for a in node.args]
        if op in ("copy", "restack", "stack_sum"):
            return args[0]
        if op == "add":
            signed = [("-", -c) if isinstance(c, float) and c < 0 else ("+", c) for c in node.attr]
            terms = [
                f"{sign} {'' if c == 1 else f'{c!r} * '}{a}"
                for (sign, c), a in zip(signed, args, strict=True)
            ]
            return " ".join(terms).removeprefix("+ ")
        if op == "mul":
            return " * ".join(args)
        if op == "map":
            return f"small.each({elementary_name(node.attr, node.is_complex)}, {args[0]}{kind})"
        template = _TEMPLATES.get(op, f"small.{op}({', '.join(args)})")
        return template.format(*args, shape=self.shape(node), attr=node.attr, kind=kind)


def definition(name: str, lines: list[str]) -> list[str]:
    return ["@native.item_kernel", f"def {name}(item, small):", *indented(lines)]


class ItemWriter(Statements):
    def __init__(self, step: Pass, frame: Frame, slots: Mapping[Node, Slot], scheduler: Scheduler) -> None:
        super().__init__(frame, slots, scheduler)
        self.step, self.placed = step, set(step.nodes)
        self.reductions = [node for node in step.nodes if is_reduction(node)]
        self.scratch: dict[Node, str] = {}

    def source(self, name: str, heading: str) -> str:
        offset = 0
        for node in self.step.nodes:
            value = self.value(node)
            if is_reduction(node):
                self.lines.append(f"item.add_up({offset}, {value}{_kind(node)})")
                offset += math.prod(self.shape(node)) * (1 + node.is_complex)
            elif node in self.slots:
                self.lines.append(f"item.write({self.memory(node)}, {value}{_kind(node)})")
        formulas = comment(heading, self.step.nodes, self.frame.names, self.scheduler.is_inline)
        return "\n".join([formulas, *definition(name, self.lines)])


class CouplingWriter(Statements):
    """A kernel that gives each term's blocks, column by column, from the images of the sources' bases."""

    def source(self, name: str, heading: str, couplings: Mapping[int, Coupling]) -> str:
        moving = self.scheduler.computed((c.image for c in couplings.values()), Phase.DIRECTION)
        self.placed = set(moving)
        by_source: dict[End, dict[int, Coupling]] = defaultdict(dict)
        for number, coupling in couplings.items():
            by_source[coupling.source][number] = coupling
            for end in (coupling.target, coupling.source):
                self._place(end)
        for node in postorder(moving, lambda node: node.args if node.phase == Phase.DIRECTION else ()):
            if node.phase != Phase.DIRECTION:
                self.value(node)
        lines, known = self.lines, self.known
        for source, own in by_source.items():
            probe = next(iter(own.values())).probe
            basis, vector = self.slot(Slot("basis", source.variable)), self.frame.names(probe)
            self.lines, self.known = [], known | {probe: vector}
            for number, coupling in own.items():
                image, target = self.value(coupling.image), coupling.target
                slots = self.slot(Slot("blocks", number)), self.slot(Slot("basis", target.variable))
                kind = ", complex=True" * self.frame.variables[target.variable].is_complex
                self.lines.append(
                    f"item.write_column({slots[0]}, {image}, {slots[1]}, {self._place(target)}{kind})"
                )
            arguments = f"{basis}, {self.shape(probe)}, {self._place(source)}{_kind(probe)}"
            lines += [f"with item.basis_vectors({arguments}) as {vector}:", *indented(self.lines)]
        return "\n".join([f"# {heading}", *definition(name, lines)])

    def _place(self, end: End) -> str:
        return "None" if end.places is None else self.value(end.places)
