"""Groups a lowered graph into as few passes over the rows as its reductions allow."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

from ..ir import ELEMENTWISE, MOVES, Dim, Node, Phase, items_read, postorder
from ..ir.costs import Scales

_KERNEL_OPS = ELEMENTWISE | {"broadcast", "sum", "gram", "row_product", "sparse_product", "sampled"}
# On the small items of a stack, these only rearrange entries, and those do arithmetic.
_VIEWS = frozenset({"take", "unstack", "transpose", "broadcast", "conj", "real", "diag", "diagonal"})
_UNROLLED_OPS = (ELEMENTWISE | MOVES | _VIEWS).union(
    ("matmul", "by_slopes", "sum", "trace", "stack_sum", "function", "log_abs_det", "det_sign")
)
_COSTLY = frozenset({"map", "exp_below", "polynomial"})
# Compile time grows faster than a kernel's length, so a pass of more values than this is cut into pieces.
_LARGEST_PASS, _PIECE = 48, 16
# A step in NumPy may answer these with a view of its argument, or with an object that reads it later.
_BORROWING = frozenset(
    {"transpose", "broadcast", "copy", "dense", "factor", "unstack", "restack", "diagonal", "diag"}
)


class Loop(NamedTuple):
    """Over the rows of matrices, or over the items of a stack."""

    rows: Dim
    over_items: bool


@dataclass
class Pass:
    """One kernel: a threaded loop over `rows`, or (rows is None) a serial run of small operations."""

    rows: Dim | None
    nodes: list[Node]
    # Whether the loop is over the items of a stack instead, each unrolled.
    over_items: bool = False


@dataclass
class Schedule:
    """Steps in order; a bare node is a step for NumPy, BLAS or LAPACK."""

    steps: list[Pass | Node]
    stored: list[Node]
    # A value that lives in an output's memory until the output overwrites it, row by row.
    in_place: dict[Node, Node] = field(default_factory=dict)


def _pieces(step: Pass | Node) -> list[Pass | Node]:
    if isinstance(step, Node) or step.over_items:
        return [step]
    size = len(step.nodes) if len(step.nodes) <= _LARGEST_PASS else _PIECE
    return [Pass(step.rows, step.nodes[k : k + size]) for k in range(0, len(step.nodes), size)]


def is_reduction(node: Node) -> bool:
    return node.op in ("gram", "stack_sum") or (node.op == "sum" and node.is_scalar and node.stack is None)


def runs_over_items(node: Node) -> bool:
    return node.stack is not None or node.op in ("stack_sum", "restack")


def loop_rows(node: Node) -> Dim:
    if runs_over_items(node):
        return node.stack or items_read(node) or 1
    return node.args[0].rows if is_reduction(node) else node.rows


def _loop(node: Node) -> Loop:
    return Loop(loop_rows(node), runs_over_items(node))


def reads_own_row(node: Node, position: int) -> bool:
    """Whether row or item i of `node` needs only row or item i of that argument."""
    if runs_over_items(node):
        return node.args[position].stack is not None and node.op not in ("take", "collect")
    if node.op in ELEMENTWISE or node.op in ("sum", "gram"):
        return node.is_scalar or not node.args[position].is_scalar
    if node.op == "broadcast":
        return node.args[0].rows != 1
    return node.op == "row_product" and position == 0


class Scheduler:
    def __init__(self, scales: Scales) -> None:
        self.scales = scales
        self._leaves: dict[Node, frozenset[Node] | None] = {}
        self._explicit: dict[Node, Node] = {}

    def is_host(self, node: Node) -> bool:
        if runs_over_items(node):
            return not self._is_unrolled(node)
        if node.op == "transpose" and not node.sparse:
            return not all(map(self.scales.is_short, node.shape))
        if node.op == "sum" and node.args[0].cols in self.scales.split:
            # Only a sum along a pass's rows is completed over the ranks.
            return True
        return node.op not in _KERNEL_OPS or node.sparse

    def _is_unrolled(self, node: Node) -> bool:
        if node.op not in _UNROLLED_OPS or any(
            a.op == "factor" or self.scales.is_sparse(a) for a in node.args
        ):
            return False
        small = [node] if node.op == "unstack" else node.args if node.op == "restack" else [node, *node.args]
        return all(map(self.scales.unrolled_shape, small))

    def borrows(self, node: Node) -> bool:
        """Whether a value lasts only as long as the memory of its argument is left alone."""
        return node.op in _BORROWING and self.is_host(node)

    def is_inline(self, node: Node) -> bool:
        """Whether a value is cheaper to recompute wherever it is used than to read from memory."""
        return self._inline_leaves(node) is not None

    def _inline_leaves(self, node: Node) -> frozenset[Node] | None:
        if node not in self._leaves:
            leaves: frozenset[Node] | None = None
            if node.op in ("one", "zero"):
                leaves = frozenset()
            elif runs_over_items(node):
                is_view = node.op in _VIEWS or (node.op == "add" and len(node.args) == 1)
                leaves = frozenset([node]) if is_view and not self.is_host(node) else None
            elif node.op in ELEMENTWISE | {"broadcast"} and node.op != "copy" and not self.is_host(node):
                found = [self._inline_leaves(a) for a in node.args]
                own = [frozenset([a]) if f is None else f for a, f in zip(node.args, found, strict=True)]
                leaves = frozenset(leaf for group in own for leaf in group if not leaf.is_scalar)
                is_cheap = node.op not in _COSTLY and (node.op != "power" or node.attr in (2, 3, 4))
                if not (node.is_scalar or node.op == "broadcast" or (is_cheap and len(leaves) <= 1)):
                    leaves = None
            self._leaves[node] = leaves
        return self._leaves[node]

    def explicit(self, node: Node) -> Node:
        """`node` with its broadcasts spelled out, and a copy wherever an inline value must be in memory."""
        if node not in self._explicit:
            is_final = node.phase == Phase.DATA and not self.is_inline(node)
            self._explicit[node] = node if is_final else self.with_explicit_args(node)
        return self._explicit[node]

    def with_explicit_args(self, node: Node) -> Node:
        return node.with_args(self._explicit_arg(node, position) for position in range(len(node.args)))

    def _explicit_arg(self, node: Node, position: int) -> Node:
        arg = node.args[position]
        if self.is_host(node):
            return arg if arg.phase == Phase.DATA else self.in_memory(self.explicit(arg))
        if runs_over_items(node):
            # A matrix's memory is that of the stack of its rows.
            may_be_inline = node.op not in ("take", "collect", "unstack") or arg.op == "unstack"
        elif node.op == "mul" and arg.shape not in (node.shape, (1, 1)):
            return self.explicit(Node("broadcast", [arg], node.shape))
        else:
            is_number = arg.is_scalar and node.op in ELEMENTWISE | {"broadcast"}
            may_be_inline = is_number or reads_own_row(node, position)
        return self.explicit(arg) if may_be_inline else self.in_memory(self.explicit(arg))

    def in_memory(self, node: Node) -> Node:
        return Node("copy", [node], node.shape) if self.is_inline(node) else node

    def operands(self, node: Node) -> list[tuple[Node, bool]]:
        """The values that `node` reads from memory or from its pass, and whether only row by row."""
        found: dict[tuple[Node, bool], None] = {}
        pending, seen = [(node, not self.is_host(node))], set()
        while pending:
            parent, aligned = pending.pop()
            for position, arg in enumerate(parent.args):
                item = (arg, aligned and reads_own_row(parent, position))
                if not self.is_inline(arg) or self.is_host(parent):
                    found[item] = None
                elif item not in seen:
                    seen.add(item)
                    pending.append(item)
        return list(found)

    def computed(self, roots: Iterable[Node], phase: Phase, known: Container[Node] = ()) -> list[Node]:
        """The values of one phase that `roots` need and that are not known yet, in order."""

        def is_due(node: Node) -> bool:
            return node.phase == phase and node.op != "input" and node not in known

        roots = [root for root in roots if is_due(root) or root.op == "copy" and root.attr is not None]
        return postorder(roots, lambda node: [a for a, _ in self.operands(node) if is_due(a)])

    def schedule(self, nodes: Sequence[Node], outputs: Sequence[Node], kept: Container[Node]) -> Schedule:
        """`kept` values outlive the routine."""
        members = set(nodes)
        reads = {node: [(a, row) for a, row in self.operands(node) if a in members] for node in nodes}
        readers: dict[Node, list[tuple[Node, bool]]] = defaultdict(list)
        for node in nodes:
            for arg, aligned in reads[node]:
                is_shared = self._is_long(node) and runs_over_items(arg) == runs_over_items(node)
                readers[arg].append((node, aligned and self._is_streamed(arg) and is_shared))
        level = self._levels(nodes, readers)

        steps: list[Pass | Node] = []
        for _, group in groupby(sorted(nodes, key=level.__getitem__), key=level.__getitem__):
            at_level = list(group)
            steps += self._serial_steps([node for node in at_level if not self._is_long(node)], reads)
            passes: dict[Loop, list[Node]] = defaultdict(list)
            for node in filter(self._is_long, at_level):
                passes[_loop(node)].append(node)
            steps += [Pass(loop.rows, in_pass, loop.over_items) for loop, in_pass in passes.items()]

        steps = [piece for step in steps for piece in _pieces(step)]
        place = {node: k for k, step in enumerate(steps) if isinstance(step, Pass) for node in step.nodes}

        def is_stored(node: Node) -> bool:
            stays_in_pass = all(aligned and place[r] == place[node] for r, aligned in readers[node])
            return node in kept or node in outputs or not (self._is_streamed(node) and stays_in_pass)

        schedule = Schedule(steps, [node for node in nodes if is_stored(node)])
        for output in (o for o in outputs if o.op in ELEMENTWISE and self._is_streamed(o)):
            before = set(postorder([output], lambda node: [a for a, _ in reads[node]]))
            for node in schedule.stored:
                fits = (node.shape, node.is_complex) == (output.shape, output.is_complex)
                fits = fits and node.stack is None and output.stack is None
                is_free = node not in kept and node not in outputs and node not in schedule.in_place
                is_earlier = self._is_streamed(node) and level[node] < level[output]
                is_spent = all(
                    not self.borrows(r) and (level[r] < level[output] or (aligned and r in before))
                    for r, aligned in readers[node]
                )
                if fits and is_free and is_earlier and is_spent:
                    schedule.in_place[node] = output
                    break
        return schedule

    def _is_long(self, node: Node) -> bool:
        return not self.is_host(node) and (runs_over_items(node) or not self.scales.is_short(loop_rows(node)))

    def _is_streamed(self, node: Node) -> bool:
        return self._is_long(node) and not is_reduction(node)

    def _levels(self, nodes: Sequence[Node], readers: dict[Node, list[tuple[Node, bool]]]) -> dict[Node, int]:
        """A level runs its small steps, then its passes. What a pass completes is known one level on."""

        def delay(node: Node, aligned: bool) -> int:
            return int(self._is_long(node) and not aligned)

        level = dict.fromkeys(nodes, 0)
        for node in nodes:
            for reader, aligned in readers[node]:
                level[reader] = max(level[reader], level[node] + delay(node, aligned))
        last = max(level.values(), default=0)
        passes = {
            (level[node], _loop(node))
            for node in filter(self._is_long, nodes)
            if is_reduction(node) or not readers[node]
        }
        # Then as late as possible, so that a value is made in the pass that uses it.
        for node in reversed(nodes):
            latest = min((level[r] - delay(node, aligned) for r, aligned in readers[node]), default=last)
            if self._is_streamed(node) and readers[node]:
                options = [k for k in range(level[node], latest + 1) if (k, _loop(node)) in passes]
                level[node] = max(options, default=level[node])
                passes.add((level[node], _loop(node)))
            elif not self._is_long(node) and not self.is_host(node):
                level[node] = latest
        return level

    def _serial_steps(
        self, nodes: list[Node], reads: dict[Node, list[tuple[Node, bool]]]
    ) -> list[Pass | Node]:
        """Small operations in as few kernels as the host steps between them allow."""
        turn: dict[Node, int] = {}
        for node in nodes:
            earliest = max((turn[a] for a, _ in reads[node] if a in turn), default=0)
            turn[node] = earliest + (earliest + self.is_host(node) + 1) % 2
        steps: list[Pass | Node] = []
        for key, group in groupby(sorted(nodes, key=turn.__getitem__), key=turn.__getitem__):
            members = list(group)
            steps += [Pass(None, members)] if key % 2 else members
        return steps
