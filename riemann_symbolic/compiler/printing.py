"""Expressions as text and as LaTeX."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping

from . import algebra as al
from .ir import Node, Phase, postorder

_SUM, _PRODUCT, _ATOM = range(3)
# A subexpression this long that occurs twice is printed once, under a name.
_WORTH_NAMING = 40
_GREEK = [
    "alpha",
    "beta",
    "gamma",
    "delta",
    "epsilon",
    "zeta",
    "eta",
    "theta",
    "kappa",
    "lambda",
    "mu",
    "nu",
    "xi",
    "pi",
    "rho",
    "sigma",
    "tau",
    "phi",
    "chi",
    "psi",
    "omega",
    "Gamma",
    "Delta",
    "Theta",
    "Lambda",
    "Xi",
    "Pi",
    "Sigma",
    "Phi",
    "Psi",
    "Omega",
]
_ESCAPES = {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim "} | {c: "\\" + c for c in "{}$&#_% "}


def printable(text: str) -> str:
    """Users' text on one line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


class Printer:
    def __init__(self, latex: bool = False) -> None:
        self.latex = latex
        self.names: dict[Node, str] = {}
        self.definitions: list[tuple[str, str]] = []
        self._printed: dict[Node, tuple[str, int]] = {}

    def equations(self, named: Mapping[str, Node]) -> list[tuple[str, str]]:
        """(left side, right side) for each expression, then for the parts they share."""
        order = postorder(named.values())
        uses = Counter(a for node in order for a in node.args)
        for node in order:
            text, level = self._printed[node] = self._print(node)
            if uses[node] > 1 and len(text) > _WORTH_NAMING * (1 + self.latex):
                name = f"T_{{{len(self.definitions) + 1}}}" if self.latex else f"T{len(self.definitions) + 1}"
                self.definitions.append((name, text))
                self._printed[node] = (name, _ATOM)
        return [(left, self._printed[node][0]) for left, node in named.items()] + self.definitions

    def symbol(self, name: str) -> str:
        if not self.latex:
            return printable(name)
        if name in _GREEK:
            return "\\" + name + " "
        if re.fullmatch(r"[A-Za-z]", name):
            return name
        return r"\mathit{" + "".join(_ESCAPES.get(c, c) for c in printable(name)) + "}"

    def input(self, node: Node) -> str:
        name = self.symbol(node.name)
        if node.phase == Phase.DIRECTION:
            name = rf"\delta {name}" if self.latex else f"δ{name}"
        return name if node.stack is None else f"{name}_i" if self.latex else f"{name}[i]"

    def _at(self, node: Node, level: int) -> str:
        text, own = self._printed[node]
        return text if own >= level else self._group(text)

    def _group(self, text: str) -> str:
        return rf"\left({text}\right)" if self.latex else f"({text})"

    def _call(self, name: str, *args: Node) -> tuple[str, int]:
        name = r"\operatorname{" + name.replace("_", r"\_") + "}" if self.latex else name
        return name + self._group(", ".join(self._at(a, _SUM) for a in args)), _ATOM

    def _raised(self, base: Node, plain: str, latex: str) -> tuple[str, int]:
        text = self._at(base, _ATOM)
        return (f"{{{text}}}^{{{latex}}}" if self.latex else text + plain), _ATOM

    def _print(self, node: Node) -> tuple[str, int]:
        op, args = node.op, node.args
        if op == "input":
            return self.input(node), _ATOM
        if op == "named":
            return node.attr + self._group(self._at(args[0], _SUM)), _ATOM
        if op == "size":
            return self.symbol(node.attr), _ATOM if node.attr.isidentifier() else _SUM
        if op in ("one", "zero", "identity"):
            return {"one": "1", "zero": "0", "identity": "I"}[op], _ATOM
        if op == "literal":
            return str([list(row) for row in node.attr]), _ATOM
        if op == "window":
            return (f"E_{{{node.attr[0]}}}" if self.latex else f"E[{node.attr[0]}]"), _ATOM
        if op == "add":
            return self._sum(node)
        if op in ("mul", "matmul"):
            return self._product(node), _PRODUCT
        if op == "broadcast":
            return self._printed[args[0]]
        if op == "transpose":
            return self._raised(args[0], "ᵀ", r"\top")
        if op == "conj" and args[0].op == "transpose":
            return self._raised(args[0].args[0], "ᴴ", "H")
        if op == "power" or (op == "function" and node.attr[0] == "power"):
            exponent = f"{node.attr if op == 'power' else node.attr[1]:g}"
            is_entrywise = op == "power" and not node.is_scalar
            return self._raised(args[0], "^∘"[is_entrywise] + exponent, r"\circ " * is_entrywise + exponent)
        if op in ("function", "frechet"):
            name = f"power[{node.attr[1]:g}]" if node.attr[0] == "power" else node.attr[0] + "m"
            return self._call("D" * (len(args) - 1) + name, *args)
        if op == "sum" and not node.is_scalar:
            return self._call("row_sums" if node.cols == 1 else "column_sums", *args)
        return self._call(node.attr if op == "map" else {"trace": "tr", "real": "Re"}.get(op, op), *args)

    def _sum(self, node: Node) -> tuple[str, int]:
        halves = al.terms_of(node)
        if (
            len(halves) == 2
            and halves[0][0] == halves[1][0] == 0.5
            and al.adjoint(args := node.args[0]) == node.args[1]
        ):
            return self._call("sym", args)
        pieces = []
        for c, term in halves:
            is_negative = isinstance(c, float) and c < 0
            number = f"({c:.12g})" if isinstance(c, complex) else f"{abs(c):.12g}"
            text = self._at(term, _PRODUCT)
            text = number if text == "1" else text if number == "1" else number + self._times + text
            pieces.append((is_negative, len(text), text))
        minus = "-" if self.latex else "−"
        joined = "".join(f" {minus if negative else '+'} {text}" for negative, _, text in sorted(pieces))
        is_plain = joined.startswith(" +")
        return (joined[3:] if is_plain else minus + joined[3:]), _PRODUCT if is_plain and len(
            pieces
        ) == 1 else _SUM

    @property
    def _times(self) -> str:
        return r"\," if self.latex else "·"

    def _product(self, node: Node) -> str:
        if node.op == "matmul":
            return self._times.join(self._at(a, _ATOM) for a in node.args)
        scalars = [self._at(a, _ATOM) for a in node.args if a.is_scalar]
        others = [a for a in node.args if not a.is_scalar]
        if len(others) > 1:
            entrywise = (r" \circ " if self.latex else "∘").join(self._at(a, _ATOM) for a in others)
            return self._times.join([*scalars, self._group(entrywise) if scalars else entrywise])
        return self._times.join([*scalars, *(self._at(a, _PRODUCT) for a in others)])
