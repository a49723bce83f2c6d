"""Expressions as text and as LaTeX."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping

from . import algebra as al
from .nodes import Node, Phase, postorder

_SUM, _PRODUCT, _POWER, _ATOM = range(4)
# A subexpression this long that occurs twice is printed once, under a name.
_WORTH_NAMING = 40
_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|phi|chi|psi|omega|"
    "Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Phi|Psi|Omega"
)
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_CALLS = {"trace": "tr", "real": "Re", "det_sign": "sign det"}
_ESCAPES = {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim "} | {c: "\\" + c for c in "{}$&#_% "}


def printable(text: str) -> str:
    """Users' text on one line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _is_hermitian_part(node: Node) -> bool:
    is_pair = node.op == "add" and len(node.args) == 2 and node.attr[0] == node.attr[1]
    return is_pair and node.rows == node.cols != 1 and al.adjoint(node.args[0]) == node.args[1]


def _step_argument(node: Node) -> Node | None:
    """t, if the node is (1 + sign(t))/2."""
    for term in node.args if node.op == "add" and node.attr == (0.5, 0.5) else ():
        if term.op == "map" and term.attr == "sign" and al.ones(node.shape) in node.args:
            return term.args[0]
    return None


def _hinge_argument(node: Node) -> Node | None:
    """t, if the node is t times the step of t."""
    for factor in al.peel(node)[1].args if al.peel(node)[1].op == "mul" else ():
        if (t := _step_argument(factor)) and al.mul(t, factor) == node:
            return t
    return None


def _clutter(node: Node) -> tuple[int, bool]:
    marks = sum(part.op in ("transpose", "conj") for part in postorder([node]))
    return marks, bool(node.args) and node.args[0].phase == Phase.DIRECTION


class Printer:
    def __init__(self, latex: bool = False) -> None:
        self.latex = latex
        self.names: dict[Node, str] = {}
        self.definitions: list[tuple[str, str]] = []
        self._printed: dict[Node, tuple[str, int]] = {}

    def equations(self, named: Mapping[str, Node]) -> list[tuple[str, str]]:
        """(left side, right side) for each expression, then for the parts they share."""
        order = postorder(named.values(), self._parts)
        uses = Counter(a for node in order for a in self._parts(node))
        for node in order:
            text, _ = self._printed[node] = self._spelled(node)
            if uses[node] > 1 and len(text) > _WORTH_NAMING * (1 + self.latex):
                name = f"T_{{{len(self.definitions) + 1}}}" if self.latex else f"T{len(self.definitions) + 1}"
                name = name if node.stack is None else self._item(f"{{{name}}}" if self.latex else name)
                self.definitions.append((name, text))
                self._printed[node] = (name, _ATOM)
        return [(left, self._printed[node][0]) for left, node in named.items()] + self.definitions

    def _parts(self, node: Node) -> tuple[Node, ...]:
        """What is printed inside a node: of two mirror images that mean the same, the plainer."""
        if inside := _hinge_argument(node) or _step_argument(node):
            return (inside,)
        if node.op == "squared_log":
            return node.args[:1]
        if _is_hermitian_part(node):
            return (min(node.args, key=_clutter),)
        if node.op not in ("sum", "trace", "diagonal") or (node.op == "sum" and not node.is_scalar):
            return node.args
        inside = min(node.args[0], al.transpose(node.args[0]), key=_clutter)
        is_square = inside.op == "mul" and inside.args == inside.args[:1] * 2 and not inside.is_complex
        return inside.args[:1] if node.op == "sum" and is_square else (inside,)

    def symbol(self, name: str) -> str:
        if not self.latex:
            return printable(name)
        if _GREEK.fullmatch(name):
            return "\\" + name + " "
        if re.fullmatch(r"[A-Za-z]", name):
            return name
        return r"\mathit{" + "".join(_ESCAPES.get(c, c) for c in printable(name)) + "}"

    def input(self, node: Node) -> str:
        name = self.symbol(node.name)
        if node.phase == Phase.DIRECTION:
            name = rf"\delta {name}" if self.latex else f"δ{name}"
        return name if node.stack is None else self._item(name)

    def _item(self, name: str) -> str:
        return f"{name}_i" if self.latex else f"{name}[i]"

    def _at(self, node: Node, level: int) -> str:
        text, own = self._printed[node]
        return text if own >= level else self._group(text)

    def _group(self, text: str) -> str:
        return rf"\left({text}\right)" if self.latex else f"({text})"

    def _call(self, name: str, *args: Node) -> tuple[str, int]:
        name = r"\operatorname{" + name.replace("_", r"\_").replace(" ", r"\,") + "}" if self.latex else name
        return name + self._group(", ".join(self._at(a, _SUM) for a in args)), _ATOM

    def _raised(self, base: Node, plain: str, latex: str) -> tuple[str, int]:
        text = self._at(base, _ATOM)
        return (f"{text}^{{{latex}}}" if self.latex else text + plain), _POWER

    def _spelled(self, node: Node) -> tuple[str, int]:
        op, args = node.op, self._parts(node)
        if not args:
            return self._leaf(node)
        if _hinge_argument(node):
            return (r"\max" if self.latex else "max") + self._group(f"0, {self._at(args[0], _SUM)}"), _ATOM
        if _step_argument(node):
            return self._call("step", *args)
        if op == "named":
            return node.attr + self._group(self._at(args[0], _SUM)), _ATOM
        if op == "add":
            return self._sum(node)
        if op in ("mul", "matmul"):
            return self._product(node), _PRODUCT
        if op == "broadcast":
            return self._broadcast(node)
        if op == "transpose":
            return self._raised(args[0], "ᵀ", r"\top")
        if op == "conj" and args[0].op == "transpose":
            return self._raised(args[0].args[0], "ᴴ", "H")
        if op == "power" or (op == "function" and node.attr[0] == "power"):
            exponent = f"{node.attr if op == 'power' else node.attr[1]:.12g}"
            if op == "power" and not node.is_scalar:
                return self._raised(args[0], f".^{exponent}", rf"\circ {exponent}")
            is_whole = exponent.lstrip("-").isdigit()
            return self._raised(
                args[0], exponent.translate(_SUPERSCRIPTS) if is_whole else f"^{exponent}", exponent
            )
        if op in ("function", "frechet"):
            name = f"power[{node.attr[1]:.12g}]" if node.attr[0] == "power" else node.attr[0] + "m"
            return self._call("D" * (len(args) - 1) + name, *args)
        if op == "unstack":
            return self._item(self._at(args[0], _ATOM)), _ATOM
        if op == "stored":
            return self._item(self._call(("row", "column")[node.attr[0]], *args)[0]), _ATOM
        if op == "places":
            return self._printed[args[0]]
        if op in ("take", "entries_at", "selection"):
            return self._indexed(node), _ATOM
        if op == "collect":
            where, terms = self._at(args[1], _SUM), self._group(self._at(args[0], _SUM))
            return (rf"\sum_{{i \to {where}}}" if self.latex else f"Σ{{i → {where}}}") + terms, _POWER
        if op == "restack":
            return self._call("rows", *args)
        if op == "stack_sum":
            return (r"\sum_i" if self.latex else "Σᵢ") + self._group(self._at(args[0], _SUM)), _POWER
        if op == "log_abs_det":
            text = self._call("det", *args)[0]
            return (rf"\log\left|{text}\right|" if self.latex else f"log|{text}|"), _POWER
        if op == "sum" and not node.is_scalar:
            return self._call("row_sums" if node.cols == 1 else "column_sums", *args)
        if op == "sum" and node.args[0] not in (args[0], al.transpose(args[0])):
            text = self._at(args[0], _SUM)
            return (rf"\left\|{text}\right\|^{{2}}" if self.latex else f"‖{text}‖²"), _POWER
        return self._call(node.attr if op in ("map", "arithmetic") else _CALLS.get(op, op), *args)

    def _indexed(self, node: Node) -> str:
        """x[a[i]]. What is not a plain stack keeps its own index i inside brackets."""
        if node.op == "selection":
            base, places = "I", node.args
        else:
            source, *places = node.args  # type: ignore[assignment]
            base, suffix = self._at(source, _ATOM), self._item("")
            is_plain = source.op in ("input", "unstack")
            base = base.removesuffix(suffix) if is_plain else self._group(self._at(source, _SUM))
        where = ", ".join(self._at(a, _SUM) for a in places)
        return f"{{{base}}}_{{{where}}}" if self.latex else f"{base}[{where}]"

    def _leaf(self, node: Node) -> tuple[str, int]:
        if node.op == "input":
            return self.input(node), _ATOM
        if node.op == "size":
            return self.symbol(node.attr), _ATOM if node.attr.isidentifier() else _SUM
        if node.op == "coordinate":
            count, stride, length = node.attr
            text = "i"
            for word, dim in [("div", stride)] * (stride != 1) + [("mod", length)] * (length != count):
                size = self.symbol(str(dim)) if str(dim).isalnum() else self._group(self.symbol(str(dim)))
                text += rf"\operatorname{{{word}}}{{{size}}}" if self.latex else f" {word} {size}"
            return text, _ATOM if text == "i" else _SUM
        if node.op == "literal":
            return str([list(row) for row in node.attr]), _ATOM
        if node.op == "window":
            start = f"{node.attr[0]}" + ("" if node.rows == 1 else ":")
            return (f"I_{{{start}}}" if self.latex else f"I[{start}]"), _ATOM
        counting = r"(0, 1, \dots)" if self.latex else "(0, 1, …)"
        return {"one": "1", "zero": "0", "identity": "I", "counting": counting}[node.op], _ATOM

    def _broadcast(self, node: Node) -> tuple[str, int]:
        """As a product with columns and rows of ones."""
        part = node.args[0]
        column, row = (r"\mathbf{1}", r"\mathbf{1}^{\top}") if self.latex else ("𝟙", "𝟙ᵀ")
        pieces = [column] * (part.rows != node.rows) + [row] * (part.cols != node.cols)
        if part != al.ONE:
            pieces.insert(int(part.cols != 1), self._at(part, _POWER))
        return self._times.join(pieces), _PRODUCT if len(pieces) > 1 else _POWER

    def _sum(self, node: Node) -> tuple[str, int]:
        if _is_hermitian_part(node):
            terms = [(2 * node.attr[0], self._call("sym", *self._parts(node))[0])]
            if terms[0][0] == 1:
                return terms[0][1], _ATOM
        else:
            terms = [(c, self._at(term, _PRODUCT)) for c, term in al.terms_of(node)]
        pieces = []
        for c, text in terms:
            number = f"({c:.12g})".replace("j", "i") if isinstance(c, complex) else f"{abs(c):.12g}"
            number = re.sub(r"e\+?(-?\d+)", r" \\cdot 10^{\1}", number) if self.latex else number
            text = number if text == "1" else text if number == "1" else number + self._times + text
            pieces.append((isinstance(c, float) and c < 0, len(text), text))
        minus = "-" if self.latex else "−"
        joined = "".join(f" {minus if negative else '+'} {text}" for negative, _, text in sorted(pieces))
        if not joined.startswith(" +"):
            return minus + joined[3:], _SUM
        return joined[3:], _PRODUCT if len(pieces) == 1 else _SUM

    @property
    def _times(self) -> str:
        return r"\," if self.latex else "·"

    def _product(self, node: Node) -> str:
        if node.op == "matmul":
            return self._times.join(self._at(a, _POWER) for a in node.args)
        scalars = [self._at(a, _POWER) for a in node.args if a.is_scalar]
        others = [a for a in node.args if not a.is_scalar]
        if len(others) > 1:
            entrywise = (r" \circ " if self.latex else "∘").join(self._at(a, _POWER) for a in others)
            return self._times.join([*scalars, self._group(entrywise) if scalars else entrywise])
        return self._times.join([*scalars, *(self._at(a, _PRODUCT) for a in others)])
