"""Identifiers for generated code, after what each value holds: `A_x` for A·x.

Users' text reaches the code only through `_stem_of_text`, as ASCII letters, digits and underscores.
"""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Hashable

from ..ir import Dim, Node, Phase, inputs_of

_LONGEST_TEXT, _LONGEST_STEM = 20, 30
# What the kernels themselves use.
_RESERVED = "i k lo end rows tile room table frame start stop sums scratch item small"
_RESERVED += " np math native range min max abs"
_PRODUCTS = frozenset({"mul", "times", "matmul", "row_product", "sparse_product", "by_slopes"})
_POWERS = {2.0: "{}_squared", 3.0: "{}_cubed", -1.0: "inv_{}", 0.5: "sqrt_{}", -0.5: "inv_sqrt_{}"}
_TEMPLATES = {
    "transpose": "{0}_T",
    "gram": "{0}_T_{1}",
    "broadcast": "{0}_spread",
    "copy": "{0}",
    "guard": "{0}_guarded",
    "exp_below": "shifted_exp_{0}",
    "dense": "{0}_dense",
    "factor": "{0}_factors",
    "solve": "{0}_solve_{1}",
    "pattern": "{0}_pattern",
    "places": "{0}_places",
    "selection": "pick_{0}",
    "unstack": "{0}_rows",
    "restack": "{0}_matrix",
    "stack_sum": "total_{0}",
    "gather": "{1}_entries",
    "scatter": "{1}_matrix",
    "sampled": "{1}_{2}_T_entries",
}


def _stem_of_text(text: str) -> str:
    spelled = ""
    for character in unicodedata.normalize("NFKD", text[: 4 * _LONGEST_TEXT].replace(" - ", " minus ")):
        greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
        if greek:
            letter = greek[2].replace("LAMDA", "LAMBDA")
            spelled += letter.lower() if greek[1] == "SMALL" else letter.title()
        elif not unicodedata.combining(character):
            spelled += character
    stem = "_".join(re.findall(r"[A-Za-z0-9]+", spelled))[:_LONGEST_TEXT].rstrip("_")
    return stem if stem[:1].isalpha() else f"symbol_{stem}".rstrip("_")


class Names:
    """A value has one name in a whole module, and no two things share one."""

    def __init__(self) -> None:
        self._stems: dict[Node | Dim, str] = {}
        self._given: dict[Hashable, str] = {}
        self._taken = {*_RESERVED.split(), *keyword.kwlist}

    def __call__(self, subject: Node | Dim, role: str = "") -> str:
        """`role` tells apart the things that belong to one value, such as its `indptr`."""
        if isinstance(subject, int):
            return str(subject)
        # The tangent and the ambient direction of a variable are never in one kernel.
        key = subject.attr[:2] if isinstance(subject, Node) and subject.op == "input" else subject
        if (key, role) not in self._given:
            wanted = f"{self(subject)}_{role}" if role else self._stem(subject)
            name, count = wanted, 1
            while name in self._taken:
                count += 1
                name = f"{wanted}_{count}"
            self._given[key, role] = name
            self._taken.add(name)
        return self._given[key, role]

    def suggest(self, subject: Node | Dim, meaning: str, owner: Node | None = None) -> None:
        """For a value that is better known by its meaning than by its formula."""
        if not (isinstance(subject, Node) and subject.op == "input"):
            self._stems.setdefault(subject, meaning if owner is None else f"{meaning}_{self._stem(owner)}")

    def _stem(self, subject: Node | Dim) -> str:
        if subject not in self._stems:
            stem = self._spelled(subject) if isinstance(subject, Node) else _stem_of_text(str(subject))
            if isinstance(subject, Node) and len(stem) > _LONGEST_STEM:
                stem = self._summary(subject)
            self._stems[subject] = stem
        return self._stems[subject]

    def _spelled(self, node: Node) -> str:
        op = node.op
        if op == "input":
            return "d" * (node.phase == Phase.DIRECTION) + _stem_of_text(node.name)
        if not node.args:
            return f"size_{_stem_of_text(node.attr)}" if op == "size" else op
        if op == "sum" and node.is_scalar and node.args[0].op == "mul" and len(node.args[0].args) == 2:
            return "_dot_".join(self._stem(a) for a in node.args[0].args)
        parts = [self._stem(a) for a in node.args]
        if op == "add":
            terms = sorted(
                (isinstance(c, float) and c < 0, part) for c, part in zip(node.attr, parts, strict=True)
            )
            if len(terms) == 1:
                return f"{'minus' if node.attr[0] == -1 else 'scaled'}_{parts[0]}"
            joined = "_".join(f"{'minus' if is_negative else 'plus'}_{part}" for is_negative, part in terms)
            return joined.removeprefix("plus_")
        if op in ("take", "collect"):
            return f"{parts[0]}_{'at' if op == 'take' else 'to'}_{self._stem(node.args[1].args[0])}"
        if op == "sparse_product" and len(parts) == 3:
            return f"{parts[2]}_{parts[1]}"
        if op == "apply":
            return f"{parts[0]}{'_T' * node.attr[0]}{'_conj' * node.attr[1]}_{parts[1]}"
        if op in _PRODUCTS:
            return ("_times_" if op in ("mul", "times") else "_").join(parts)
        if op == "power" or (op == "function" and node.attr[0] == "power"):
            exponent = node.attr if op == "power" else node.attr[1]
            digits = re.sub(r"\W", "_", f"{exponent:g}".replace("-", "m"))
            return _POWERS.get(exponent, "{}_pow_" + digits).format(parts[0])
        if op in _TEMPLATES:
            return _TEMPLATES[op].format(*parts)
        return f"{_kind(node)}_{parts[0]}"

    def _summary(self, node: Node) -> str:
        """The last operation and as many inputs as fit, those that change most often first."""
        stem = f"{_kind(node)}_of"
        inputs = sorted({(-x.phase, self._stem(x)) for x in inputs_of([node])}) or [(0, "constants")]
        for count, (_, part) in enumerate(inputs[:3]):
            if count == 0 or len(stem) + len(part) < _LONGEST_STEM:
                stem += f"_{part}"
        return stem


def _kind(node: Node) -> str:
    if node.op == "map":
        return node.attr
    if node.op == "function":
        return node.attr[0] if node.attr[0] == "power" else f"{node.attr[0]}m"
    if node.op == "sum":
        return "total" if node.is_scalar else "sums"
    return "product" if node.op in _PRODUCTS else "sum" if node.op == "add" else node.op
