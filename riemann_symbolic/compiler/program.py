"""The compiler's driver: derive, lower, regroup, schedule, emit."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

from .analysis.couplings import Coupling, couplings_of
from .codegen.emit import KernelWriter
from .codegen.emit_items import CouplingWriter, ItemWriter
from .codegen.formulas import comment
from .codegen.frame import Frame, Slot
from .derive.derivation import Derivation
from .derive.linear_field import Linear, linear_gradients
from .derive.spectral import in_eigenbases
from .evaluation.evaluate import entry_count_name
from .ir import ELEMENTWISE, SCALAR, Dim, Node, Phase, allow_deep_recursion, postorder
from .ir import algebra as al
from .lowering.lower import Lowering
from .lowering.regroup import collect_terms, defer_low_rank, nest
from .lowering.schedule import Pass, Scheduler

# Routines that map a vector, by the routine that prepares their point values.
TIERS = {
    "prepare": ("product", "adjoint", "project", "to_tangent", "to_coordinates"),
    "prepare_operator": ("operator", "operator_adjoint"),
    "prepare_couplings": ("couplings",),
}


@dataclass
class Kernel:
    name: str
    source: str
    step: Pass
    reductions: list[Node]
    scratch_count: int
    slots: list[Slot]


@dataclass
class CouplingKernel:
    """Gives the blocks of some of the program's couplings, by their numbers, in a pass over their terms."""

    name: str
    source: str
    count: Dim
    numbers: list[int]
    slots: list[Slot]
    # Whether it is of the set that gives only the blocks of an item with itself.
    is_diagonal: bool


@dataclass
class Routine:
    steps: list[Kernel | Node]
    # One output per variable, then scalars.
    outputs: list[Node]
    slots: dict[Node, Slot]
    stored: list[Node]
    reads: list[Node] = field(default_factory=list)


class Program:
    """Every routine of a problem.

    `evaluate` gives the field, the cost, ‖X‖² and ‖F‖² at a point, and keeps what later routines use.
    `product` and `adjoint` take a tangent vector; the `operator`s project their argument first.
    If the derivative is a sum over terms that join small items, `couplings` lists its blocks.
    """

    def __init__(self, derivation: Derivation) -> None:
        allow_deep_recursion()
        self.derivation = derivation
        self.has_coordinates = not all(geometry.has_ambient_metric for geometry in derivation.geometries)
        self._lowering = Lowering(derivation.scales)
        self.scheduler = Scheduler(derivation.scales)
        self.frame = Frame(derivation.variables, derivation.directions)
        self.routines: dict[str, Routine] = {}
        self.kept: set[Node] = set()
        # Guards later use of the lowering, which remembers what it has seen.
        self._lock = threading.Lock()
        self.couplings: list[Coupling] = []
        self.coupling_kernels: list[CouplingKernel] = []
        self._build(self._optimised(self._expressions()))
        # Then the number of a matrix's stored entries is one of the sizes.
        read = postorder(node for routine in self.routines.values() for node in routine.reads)
        self.has_patterns = any(node.op == "pattern" for node in read)

    @cached_property
    def linear_gradients(self) -> list[Linear] | None:
        return linear_gradients(self.derivation)

    def lower(self, nodes: Iterable[Node], keep_sparse: bool = False) -> list[Node]:
        """Further expressions, for NumPy, sharing the routines' values. Any thread may ask."""
        with self._lock:
            return list(map(self._lowering.matrix if keep_sparse else self._lowering, nodes))

    def _expressions(self) -> dict[str, list[Node]]:
        d, lower = self.derivation, self._lowering

        cost = al.zero(SCALAR) if d.cost is None else d.expressions[0]
        vectors = {"evaluate": d.field, "product": d.product, "project": d.project(d.vectors)}
        vectors["operator"] = d.extended(d.product)
        if not d.is_self_adjoint:
            vectors |= {"adjoint": d.adjoint, "operator_adjoint": d.extended(d.adjoint)}
        if self.has_coordinates:
            vectors["to_tangent"], vectors["to_coordinates"] = d.conversions
        lowered = {name: [lower(node) for node in in_eigenbases(nodes)] for name, nodes in vectors.items()}
        lowered["evaluate"] += [lower(cost), *map(lower, d.whole_field)]
        if d.moves_items:
            lowered["couplings"] = self._coupling_images()
        return lowered

    def _coupling_images(self) -> list[Node]:
        """There are none unless all their work on a direction can be unrolled."""
        d = self.derivation
        couplings = couplings_of(d.parts, d.directions, d.scales) or []
        images = [self._lowering(node) for node in in_eigenbases([c.image for c in couplings])]
        moving = [node for node in postorder(images) if node.phase == Phase.DIRECTION]
        if any(
            self.scheduler.is_host(node) if node.args else not d.scales.unrolled_shape(node)
            for node in moving
        ):
            return []
        self.couplings = couplings
        return images

    def _optimised(self, lowered: Mapping[str, list[Node]]) -> dict[str, list[Node]]:
        scales = self.derivation.scales
        roots = [node for nodes in lowered.values() for node in nodes]
        for stage in (partial(defer_low_rank, scales=scales), partial(collect_terms, scales=scales), nest):
            roots = stage(roots)
        remaining = iter(map(self.scheduler.explicit, roots))
        outputs = {name: [next(remaining) for _ in nodes] for name, nodes in lowered.items()}
        images = zip(self.couplings, outputs.pop("couplings", ()), strict=True)
        self.couplings = [coupling._replace(image=image) for coupling, image in images]
        # Norms and ⟨v, ∇X·v⟩ are added last, so that they join the passes that make their arguments.
        count = len(self.derivation.variables)
        values = outputs["evaluate"]
        ambient = values[count + 1 :]
        values[count + 1 :] = [self._dot(part, part) for part in (values[:count], ambient)]
        outputs["product"].append(self._dot(self.derivation.directions, outputs["product"]))
        outputs = {name: self._outputs(roots, name) for name, roots in outputs.items()}
        self._suggest_names(outputs, ambient)
        return outputs

    def _dot(self, first: Sequence[Node], second: Sequence[Node]) -> Node:
        sums = []
        for x, a, b in zip(self.derivation.variables, first, second, strict=True):
            entry = Node("mul", [Node("conj", [a], a.shape) if a.is_complex else a, b], a.shape)
            entry = Node("real", [entry], a.shape, is_complex=False) if entry.is_complex else entry
            total = entry if entry.is_scalar else Node("sum", [entry], SCALAR)
            sums.append(
                (1.0, total if x.stack is None else self.scheduler.explicit(al.stack_sum(total, x.stack)))
            )
        return al.raw_sum(sums, SCALAR)

    def _suggest_names(self, outputs: Mapping[str, list[Node]], ambient: list[Node]) -> None:
        names, variables = self.frame.names, self.derivation.variables
        field = "field" if self.derivation.cost is None else "grad"
        for name, roots in outputs.items():
            for x, root in zip(variables, roots, strict=False):
                names.suggest(root, field if name == "evaluate" else name, x)
        for x, root in zip(variables, ambient, strict=True):
            names.suggest(root, f"ambient_{field}", x)
        scalars = [*outputs["evaluate"][len(variables) :], outputs["product"][-1]]
        for root, meaning in zip(
            scalars, ("cost", f"{field}_square", "ambient_square", "curvature"), strict=True
        ):
            names.suggest(root, meaning)
        for node in postorder(root for roots in outputs.values() for root in roots):
            if node.op == "pattern":
                names.suggest(entry_count_name(node), "nnz", node.args[0])

    def _outputs(self, roots: list[Node], name: str) -> list[Node]:
        """Each output is a value of its own, made by this routine, of its variable's type."""
        phase = Phase.POINT if name == "evaluate" else Phase.DIRECTION
        likes = [*self.derivation.variables, *[al.ONE] * len(roots)]
        outputs: list[Node] = []
        for k, (root, like) in enumerate(zip(roots, likes, strict=False)):
            is_own = root.op in ELEMENTWISE or (root.op == "sum" and k >= len(self.derivation.variables))
            is_own = is_own and (root.phase, root.is_complex, root.stack) == (
                phase,
                like.is_complex,
                like.stack,
            )
            is_host_sum = root.op == "sum" and self.scheduler.is_host(root)
            if not is_own or root in outputs or self.scheduler.is_inline(root) or is_host_sum:
                root = Node("copy", [root], root.shape, (name, k, like.stack), like.is_complex)
                root = root if like.stack is None else self.scheduler.with_explicit_args(root)
            outputs.append(root)
        return outputs

    def _build(self, outputs: dict[str, list[Node]]) -> None:
        computed, operands = self.scheduler.computed, self.scheduler.operands
        nodes = {
            name: computed(roots, Phase.POINT if name == "evaluate" else Phase.DIRECTION)
            for name, roots in outputs.items()
        }
        # A copy stands for each image, since one that is inline has operands too.
        copies = [Node("copy", [c.image], c.image.shape) for c in self.couplings]
        nodes["couplings"] = computed(copies, Phase.DIRECTION)
        known = set(nodes["evaluate"])
        for tier, members in TIERS.items():
            needed = [a for name in members for node in nodes.get(name, ()) for a, _ in operands(node)]
            nodes[tier] = computed(needed, Phase.POINT, known)
            known.update(nodes[tier])
        reads = {}
        for name, own in nodes.items():
            inside = set(own)
            reads[name] = list(dict.fromkeys(a for node in own for a, _ in operands(node) if a not in inside))
            self.kept.update(a for a in reads[name] if a.phase == Phase.POINT)
        # Factorisations are lazy, and outlive their routine for the preconditioners' sake.
        self.kept.update(node for node in nodes["evaluate"] if node.op == "factor")
        lenders = postorder(self.kept, lambda node: node.args if self.scheduler.borrows(node) else ())
        self.kept.update(node for node in lenders if node.phase == Phase.POINT)
        del nodes["couplings"]
        for name, own in nodes.items():
            self.routines[name] = self._routine(name, own, outputs.get(name, []), reads[name])
        self._write_couplings()

    def _write_couplings(self) -> None:
        for is_diagonal in (False, True):
            by_count: dict[Dim, dict[int, Coupling]] = defaultdict(dict)
            for number, coupling in enumerate(self.couplings):
                if not is_diagonal or coupling.target.places == coupling.source.places:
                    by_count[coupling.terms][number] = coupling
            for k, (count, own) in enumerate(by_count.items(), 1):
                writer = CouplingWriter(self.frame, {}, self.scheduler)
                name, which = (
                    (f"diagonal_{k}", "diagonal blocks") if is_diagonal else (f"blocks_{k}", "blocks")
                )
                heading = f"For preconditioners, the {which} of {self.frame.names(count)} terms."
                source = writer.source(name, heading, own)
                self.coupling_kernels.append(
                    CouplingKernel(name, source, count, list(own), writer.used, is_diagonal)
                )

    def _routine(self, name: str, nodes: list[Node], outputs: list[Node], reads: list[Node]) -> Routine:
        schedule = self.scheduler.schedule(nodes, outputs, self.kept)
        # Inline data is in memory only for the steps in NumPy; a kernel must not write its own copy there.
        held = [node for node in [*reads, *schedule.stored] if not self.scheduler.is_inline(node)]
        slots = {node: Slot("value", node) for node in held}
        if name != "evaluate" and outputs:
            d = self.derivation
            for k, (tangent, vector) in enumerate(zip(d.directions, d.vectors, strict=True)):
                slots |= {tangent: Slot("in", k), vector: Slot("in", k), outputs[k]: Slot("out", k)}
        slots |= {node: slots[output] for node, output in schedule.in_place.items()}
        steps: list[Kernel | Node] = []
        for step in schedule.steps:
            if isinstance(step, Node):
                steps.append(step)
                continue
            writer = (ItemWriter if step.over_items else KernelWriter)(
                step, self.frame, slots, self.scheduler
            )
            label = f"{name}_{len(steps) + 1}"
            unit = "items" if step.over_items else "rows"
            what = (
                "small values" if step.rows is None else f"a pass over {self.frame.names(step.rows)} {unit}"
            )
            source = writer.source(label, f"Step {len(steps) + 1} of {name}: {what}.")
            steps.append(Kernel(label, source, step, writer.reductions, len(writer.scratch), writer.used))
        return Routine(steps, outputs, slots, schedule.stored, reads)

    def source(self) -> str:
        """The kernels, in order, with the steps between them that NumPy, BLAS and LAPACK run."""
        names, is_inline = self.frame.names, self.scheduler.is_inline
        reads = postorder(node for routine in self.routines.values() for node in routine.reads)
        data = [node for node in reads if node.phase == Phase.DATA and node.args and not is_inline(node)]
        blocks = []
        if data:
            blocks.append(comment("Once for the data, in NumPy and SciPy.", data, names, is_inline))
        for name, routine in self.routines.items():
            for number, step in enumerate(routine.steps, 1):
                if isinstance(step, Kernel):
                    blocks.append(step.source)
                else:
                    blocks.append(comment(f"Step {number} of {name}, in NumPy.", [step], names, is_inline))
        blocks += [kernel.source for kernel in self.coupling_kernels]
        return "\n\n\n".join(blocks) + "\n"
