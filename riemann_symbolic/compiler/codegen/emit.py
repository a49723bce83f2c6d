"""Numba source for one pass.

A pass over vectors is a single loop over rows. A pass over matrices goes tile by tile: its products are
SIMD routines from `native`, the elementwise work between them is one flat loop, and what they hand to
each other stays in the first-level cache.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping

from ..evaluation.elementary import OWN_FUNCTIONS
from ..ir import SAFEGUARDS, Dim, Node, postorder
from ..lowering.schedule import Pass, Scheduler, is_reduction, loop_rows
from .formulas import comment
from .frame import Frame, Slot

TILE_ENTRIES = 512
_INDENT = "    "
# Characters, after which a sum is continued in a new statement.
_LONGEST_SUM = 80


def indented(lines: list[str]) -> list[str]:
    return [_INDENT + line for line in lines]


def _grouped(text: str) -> str:
    return f"({text})" if " " in text or text.startswith("-") else text


def _is_call(node: Node) -> bool:
    if node.op == "sum":
        return not node.is_scalar
    if node.op == "broadcast":
        return not node.args[0].is_scalar
    return node.op in ("row_product", "gram", "transpose") or (node.op == "sparse_product" and node.cols != 1)


def _width(node: Node) -> Dim:
    return node.args[0].cols if node.op == "sum" else node.cols


def _power(base: str, exponent: float, is_complex: bool) -> str:
    if exponent.is_integer() and 0 < exponent <= 16:
        return f"{base} ** {int(exponent)}"
    if is_complex:
        return f"np.power({base}, {exponent!r})"
    if exponent in (0.5, -0.5):
        return f"math.sqrt({base})" if exponent > 0 else f"1.0 / math.sqrt({base})"
    if exponent.is_integer() and exponent >= -16:
        return f"1.0 / {base}" if exponent == -1 else f"1.0 / {base} ** {-int(exponent)}"
    return f"math.pow({base}, {exponent!r})"


def elementary_name(name: str, is_complex: bool) -> str:
    if name in OWN_FUNCTIONS:
        return f"native.{name}"
    if is_complex or name == "sign":
        return f"np.{name}"
    return "abs" if name == "abs" else "math." + name.replace("arc", "a")


def _safeguard(node: Node, args: list[str]) -> str:
    if node.op == "guard":
        return f"{args[0]} if {args[1]} != 0 else {node.attr!r}"
    if node.op == "indicator":
        low, high, is_inside = node.attr
        return f"{float(is_inside)} if {low!r} <= {args[0]} <= {high!r} else {float(not is_inside)}"
    if node.op == "polynomial":
        text = repr(node.attr[-1])
        for coefficient in reversed(node.attr[:-1]):
            text = f"{coefficient!r} + {args[0]} * {_grouped(text)}"
        return text
    return f"{'max' if node.op == 'larger' else f'native.{node.op}'}({', '.join(args)})"


class KernelWriter:
    """`slots` gives the place of every value that is in memory."""

    def __init__(self, step: Pass, frame: Frame, slots: Mapping[Node, Slot], scheduler: Scheduler) -> None:
        self.step, self.frame, self.slots, self.scheduler = step, frame, slots, scheduler
        self.header: dict[str, str] = {}
        self.scratch: dict[Node, str] = {}
        self.names = frame.names
        self.used: list[Slot] = []
        self.reductions = [node for node in step.nodes if is_reduction(node)]

    def source(self, name: str, heading: str) -> str:
        if self.step.rows is None:
            body = [line for node in self.step.nodes for line in _Body(self, [node], None).lines()]
        else:
            body = _Body(self, self.step.nodes, self.step.rows).lines()
        has_row_sums = any(n.op in ("sparse_product", "sampled") and n.cols == 1 for n in self.step.nodes)
        header = [f"{variable} = {value}" for variable, value in self.header.items()]
        return "\n".join(
            [
                comment(heading, self.step.nodes, self.names, self.scheduler.is_inline),
                # Gathers over a handful of entries run faster unvectorised.
                "@native.ordered_kernel" if has_row_sums else "@native.kernel",
                f"def {name}(table, start, stop, sums, scratch):",
                *indented(["frame = native.words(table)", *header, *body]),
            ]
        )

    def read(self, slot: Slot) -> str:
        self.used.append(slot)
        return f"frame[{self.frame.index(slot)}]"

    def size(self, dim: Dim) -> str:
        name = self.names(dim)
        if isinstance(dim, str):
            self.header.setdefault(name, self.read(Slot("size", dim)))
        return name

    def times(self, *factors: str) -> str:
        return " * ".join(f for f in factors if f != "1") or "1"

    def slot(self, node: Node) -> Slot:
        return self.slots.get(node, Slot("value", node))

    def pointer(self, node: Node, part: str = "value") -> str:
        slot = self.slot(node) if part == "value" else Slot(part, node)
        name = self.frame.name(slot)
        kind = "integers" if part in ("indptr", "indices", "row") else self.kind(node)
        self.header.setdefault(name, f"native.{kind}({self.read(slot)})")
        return name

    def kind(self, node: Node) -> str:
        return "complexes" if node.is_complex else "reals"

    def sum_pointer(self, node: Node) -> str:
        """This chunk's share of a reduction. They lie in `sums` in order, two floats per complex entry."""
        name = self.names(node, "share")
        earlier = self.reductions[: self.reductions.index(node)]
        counts = Counter(self.times(str(1 + n.is_complex), *map(self.size, n.shape)) for n in earlier)
        offset = " + ".join(self.times(str(count), extent) for extent, count in counts.items()) or "0"
        self.header.setdefault(name, f"native.{self.kind(node)}(sums, {offset})")
        return name

    def scratch_pointer(self, node: Node) -> str:
        if node not in self.scratch:
            self.header.setdefault("room", self.read(Slot("room", None)))
            name = self.scratch[node] = self.names(node, "tile")
            self.header[name] = f"native.{self.kind(node)}(scratch, {len(self.scratch) - 1} * room)"
        return self.scratch[node]


class _Body:
    """The statements for values that share their rows: those of a long pass, or one small value."""

    def __init__(self, kernel: KernelWriter, placed: list[Node], rows: Dim | None) -> None:
        self.kernel, self.placed, self.rows = kernel, set(placed), rows
        self.local = [n for n in postorder(placed, self._local_args) if self._is_local(n)]
        self.uses = Counter(a for n in self.local for a in n.args)
        self.is_tiled = rows is not None and any(_is_call(n) or _width(n) != 1 for n in self.local)
        self.count = "rows" if self.is_tiled else kernel.size(loop_rows(placed[0])) if rows is None else ""
        self.before: list[str] = []
        self.after: list[str] = []
        self.views: dict[str, str] = {}
        self.scalars: dict[Node, str] = {}

    def _is_local(self, node: Node) -> bool:
        return node in self.placed or self.kernel.scheduler.is_inline(node)

    def _local_args(self, node: Node) -> tuple[Node, ...]:
        return node.args if self._is_local(node) else ()

    def lines(self) -> list[str]:
        last = self.local[-1]
        if self.rows is None and last.is_scalar and not (is_reduction(last) or _is_call(last)):
            value = self._formula(last, self._scalar, self.before, "0")
            return [*self.before, f"{self.kernel.pointer(last)}[0] = {value}"]
        sections = self._sections()
        home = {node: k for k, section in enumerate(sections) for node in section}
        self.shared = {
            source for node, k in home.items() for source in self._sources(node, home) if home[source] != k
        }
        body = [line for s in sections for line in (self._call(s[0]) if _is_call(s[0]) else self._loop(s))]
        if self.is_tiled:
            widths = sorted({self.kernel.size(d) for n in self.local for d in (_width(n), n.cols)} - {"1"})
            widest = f"max({', '.join(widths)})" if len(widths) > 1 else widths[0] if widths else "1"
            views = [f"{name} = {value}" for name, value in self.views.items()]
            body = [
                f"tile = max(1, {TILE_ENTRIES} // {widest})",
                "for lo in range(start, stop, tile):",
                *indented(["rows = min(tile, stop - lo)", *views, *body]),
            ]
        return [*self.before, *body, *self.after]

    def _sources(self, node: Node, anchored: Mapping[Node, int]) -> list[Node]:
        """The anchored values that `node` reads, through any inline ones."""
        reached = postorder(node.args, lambda n: () if n in anchored else self._local_args(n))
        return [n for n in reached if n in anchored]

    def _sections(self) -> list[list[Node]]:
        """Calls, and between them loops over as many values of one width as can share them."""
        fed = {a for n in self.local if _is_call(n) for a in n.args}
        stage: dict[Node, int] = {}
        sections: dict[tuple[int, Node | Dim], list[Node]] = defaultdict(list)
        for node in self.local:
            if node in self.placed or _is_call(node) or node in fed:
                key = node if _is_call(node) else _width(node)
                stage[node] = max(
                    (stage[s] + (_is_call(s) or key != _width(s)) for s in self._sources(node, stage)),
                    default=0,
                )
                sections[stage[node], key].append(node)
        return [sections[key] for key in sorted(sections, key=lambda key: key[0])]

    def _rows_of(self, node: Node) -> str:
        """A pointer to the current rows of a value."""
        if self._is_local(node) and node not in self.kernel.slots:
            return self.kernel.scratch_pointer(node)
        name = self.kernel.pointer(node)
        if not self.is_tiled:
            return name
        view = self.kernel.frame.name(self.kernel.slot(node), "rows")
        self.views[view] = f"native.shift({name}, {self.kernel.times('lo', self.kernel.size(node.cols))})"
        return view

    def _call(self, node: Node) -> list[str]:
        kernel, first = self.kernel, node.args[0]
        target = kernel.sum_pointer(node) if is_reduction(node) else self._rows_of(node)
        cols, inner = kernel.size(node.cols), first.cols
        if node.op == "sparse_product":
            name = "sparse_rows"
            rest = [*self._csr(node), kernel.pointer(node.args[1]), "lo", self.count, cols]
        elif node.op in ("row_product", "gram"):
            second = self._rows_of(node.args[1]) if node.op == "gram" else kernel.pointer(node.args[1])
            name, rest = node.op, [self._rows_of(first), second, self.count, kernel.size(inner), cols]
        elif node.op == "sum":
            name, rest = "row_sums", [self._rows_of(first), self.count, kernel.size(inner)]
        elif node.op == "transpose":
            name, rest = "transposed", [kernel.pointer(first), self.count, cols]
        elif first.rows == 1:
            name, rest = "repeat_row", [kernel.pointer(first), self.count, cols]
        else:
            name, rest = "repeat_column", [self._rows_of(first), self.count, cols]
        suffix = "_complex" if node.is_complex and name != "transposed" else ""
        return [f"native.{name}{suffix}({', '.join([target, *rest])})"]

    def _csr(self, node: Node) -> list[str]:
        matrix, pointer = node.args[0], self.kernel.pointer
        data = pointer(node.args[2]) if len(node.args) == 3 else pointer(matrix, "data")
        return [pointer(matrix, "indptr"), pointer(matrix, "indices"), data]

    def _scalar(self, node: Node) -> str:
        if node not in self.scalars:
            if node.op in ("one", "zero"):
                return "1.0" if node.op == "one" else "0.0"
            is_inline = self.kernel.scheduler.is_inline(node)
            text = (
                self._formula(node, self._scalar, self.before, "0")
                if is_inline
                else f"{self.kernel.pointer(node)}[0]"
            )
            self.scalars[node] = self._named(text, self.before, node, "value")
        return self.scalars[node]

    def _named(self, text: str, lines: list[str], node: Node, role: str) -> str:
        if text.isidentifier():
            return text
        name = self.kernel.names(node, role)
        lines.append(f"{name} = {text}")
        return name

    def _loop(self, nodes: list[Node]) -> list[str]:
        lines: list[str] = []
        names: dict[Node, str] = {}

        def value(node: Node) -> str:
            if node.is_scalar or node.op == "zero":
                return "0.0" if node.op == "zero" else self._scalar(node)
            if node not in names:
                is_here = node in nodes or (self._is_local(node) and node not in self.placed | self.shared)
                if not is_here:
                    return f"{self._rows_of(node)}[i]"
                text = self._formula(node, value, lines, "lo + i" if self.is_tiled else "i")
                is_short_lived = self.uses[node] == 1 and len(text) < 50 and node not in nodes
                names[node] = _grouped(text) if is_short_lived else self._named(text, lines, node, "i")
            return names[node]

        for node in nodes:
            if is_reduction(node):
                total = self._named("0j" if node.is_complex else "0.0", self.before, node, "total")
                lines.append(f"{total} += {value(node.args[0])}")
                self.after.append(f"{self.kernel.sum_pointer(node)}[0] = {total}")
            else:
                text = value(node)
                if node in self.shared or node in self.kernel.slots:
                    lines.append(f"{self._rows_of(node)}[i] = {text}")
        extent = (
            self.kernel.times(self.count, self.kernel.size(_width(nodes[0]))) if self.count else "start, stop"
        )
        return [f"for i in range({extent}):", *indented(lines)]

    def _formula(self, node: Node, value: Callable[[Node], str], lines: list[str], row: str) -> str:
        if node.op in ("sparse_product", "sampled"):
            return self._row_sum(node, lines, row)
        args = [value(a) for a in node.args]
        if node.op == "add":
            text = ""
            for k, (c, arg) in enumerate(zip(node.attr, args, strict=True)):
                sign, c = ("-", -c) if isinstance(c, float) and c < 0 else ("+", c)
                term = arg if c == 1 else repr(c) if arg == "1.0" else f"{c!r} * {arg}"
                text = self._named(text, lines, node, "so_far") if len(text) > _LONGEST_SUM else text
                text = f"{text} {sign} {term}" if k else term if sign == "+" else f"-{term}"
            return text
        if node.op == "mul":
            return " * ".join(args)
        if node.op in SAFEGUARDS:
            return _safeguard(node, args)
        if node.op == "power":
            return _power(args[0], node.attr, node.is_complex)
        if node.op == "map":
            return f"{elementary_name(node.attr, node.is_complex)}({args[0]})"
        return args[0] + {"real": ".real", "conj": ".conjugate()", "copy": "", "broadcast": ""}[node.op]

    def _row_sum(self, node: Node, lines: list[str], row: str) -> str:
        kernel = self.kernel
        if node.op == "sampled" and not node.is_complex and node.args[1].cols != 1:
            pattern, left, right = node.args
            own, other = (kernel.pointer(pattern, part) for part in ("row", "indices"))
            first, second, rank = kernel.pointer(left), kernel.pointer(right), kernel.size(left.cols)
            lines.append(f"native.read_ahead({second}, {other}, {row}, stop, {rank})")
            return f"native.row_dot({first}, {own}[{row}], {second}, {other}[{row}], {rank})"
        total = self._named("0j" if node.is_complex else "0.0", lines, node, "i")
        if node.op == "sparse_product":
            (indptr, indices, data), operand = self._csr(node), kernel.pointer(node.args[1])
            # LLVM unrolls a `for` over a range, which on rows this short costs up to half more.
            lines += [f"k, end = {indptr}[{row}], {indptr}[{row} + 1]", "while k < end:"]
            lines += indented([f"{total} += {data}[k] * {operand}[{indices}[k]]", "k += 1"])
            return total
        pattern, left, right = node.args
        rank = kernel.size(left.cols)
        at = [f"{kernel.pointer(pattern, part)}[{row}] * {rank} + k" for part in ("row", "indices")]
        lines += ["k = 0", f"while k < {rank}:"]
        term = f"{kernel.pointer(left)}[{at[0]}] * {kernel.pointer(right)}[{at[1]}]"
        lines += indented([f"{total} += {term}", "k += 1"])
        return total
