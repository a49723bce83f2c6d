"""The formulas of lowered values, for the comments in generated code. They use its identifiers only."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable

from ..ir import Node
from .naming import Names

_WIDTH = 108
_TEMPLATES = {
    "transpose": "{0}ᵀ",
    "gram": "{0}ᵀ·{1}",
    "row_product": "{0}·{1}",
    "matmul": "{0}·{1}",
    "sparse_product": "{0}·{1}",
    "sampled": "({1}·{2}ᵀ on {0})",
    "gather": "({1} on {0})",
    "broadcast": "{0}",
    "take": "{0}[{1}]",
    "collect": "Σ({0} by {1})",
    "stack_sum": "Σ({0})",
    "unstack": "rows({0})",
    "copy": "{0}",
    "times": "({0}∘{1})",
    "exp_below": "exp({0} − {1})",
    "larger": "max({0}, {1})",
}


def comment(heading: str, nodes: Iterable[Node], names: Names, is_inline: Callable[[Node], bool]) -> str:
    """The heading, and under it a line for each value. Inline values are written out where they are used."""

    def spelled(node: Node) -> str:
        is_call = node.op in ("sum", "map", "stack_sum", "collect") or (
            node.op == "copy" and not is_inline(node)
        )
        return _formula(node, [operand(a, is_enclosed=is_call) for a in node.args])

    def operand(node: Node, is_enclosed: bool) -> str:
        if node.op in ("one", "zero"):
            return "1" if node.op == "one" else "0"
        if not is_inline(node):
            return names(node)
        is_compound = node.op in ("add", "mul", "power")
        return f"({spelled(node)})" if is_compound and not is_enclosed else spelled(node)

    lines = [heading]
    for node in nodes:
        equation = f"{names(node)} = {spelled(node)}"
        lines += textwrap.wrap(equation, _WIDTH, initial_indent="  ", subsequent_indent="      ")
    return "\n".join(f"# {line}" for line in lines)


def _formula(node: Node, parts: list[str]) -> str:
    op = node.op
    if op == "add":
        text = ""
        for c, part in zip(node.attr, parts, strict=True):
            sign, c = ("−", -c) if isinstance(c, float) and c < 0 else ("+", c)
            number = f"({c:.6g})" if isinstance(c, complex) else f"{c:.6g}"
            text += f" {sign} " + (part if c == 1 else number if part == "1" else f"{number}·{part}")
        return text[3:] if text.startswith(" +") else "−" + text[3:]
    if op == "mul":
        return ("∘" if sum(not a.is_scalar for a in node.args) > 1 else "·").join(parts)
    if op == "power":
        return f"{parts[0]}{'^' if node.is_scalar else '.^'}{node.attr:g}"
    if op == "guard":
        return f"({parts[0]} where {parts[1]} ≠ 0, else {node.attr:g})"
    if op == "indicator":
        return f"[{'' if node.attr[2] else 'not '}{node.attr[0]:.8g} ≤ {parts[0]} ≤ {node.attr[1]:.8g}]"
    if op == "sparse_product" and len(parts) == 3:
        return f"({parts[2]} on {parts[0]})·{parts[1]}"
    if op == "apply":
        return ("conj({}{})·{}" if node.attr[1] else "{}{}·{}").format(parts[0], "ᵀ" * node.attr[0], parts[1])
    if op in _TEMPLATES and (op != "matmul" or len(parts) == 2):
        return _TEMPLATES[op].format(*parts)
    if op in ("function", "frechet"):
        name = f"power[{node.attr[1]:g}]" if node.attr[0] == "power" else f"{node.attr[0]}m"
        op = "D" * (len(parts) - 1) + name
    elif op == "sum" and not node.is_scalar:
        op = "row_sums" if node.cols == 1 else "column_sums"
    return f"{node.attr if op == 'map' else op}({', '.join(parts)})"
