"""Expressions as plain data. This is part of the exported-module format: only ever add to it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .evaluation.elementary import OWN_FUNCTIONS
from .ir import SAFEGUARDS, SHIFTS, Dim, Node, Phase, postorder
from .ir import algebra as al
from .ir.slopes import SLOPES


def _plain(value: Any) -> Any:
    if isinstance(value, complex):
        return {"re": value.real, "im": value.imag}
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def _rich(value: Any) -> Any:
    if isinstance(value, dict):
        return complex(value["re"], value["im"])
    return tuple(map(_rich, value)) if isinstance(value, list) else value


def dump(roots: Sequence[Node]) -> tuple[list[list[Any]], list[int]]:
    """Rows of [operation, argument rows, shape, attribute, is complex], and the rows of the roots."""
    order = {node: k for k, node in enumerate(postorder(roots))}
    rows = [[n.op, [order[a] for a in n.args], list(n.shape), _plain(n.attr), n.is_complex] for n in order]
    return rows, [order[root] for root in roots]


def _dim(value: Any) -> Dim:
    if type(value) is str or (type(value) is int and value > 0):
        return value
    raise ValueError(f"{value!r} is not a size")


def restore(rows: Sequence[Sequence[Any]]) -> list[Node]:
    """Goes through the constructors, so that stored data is checked and made canonical again."""
    nodes: list[Node] = []
    for op, arguments, dims, stored, is_complex in rows:
        shape, attr, args = (_dim(dims[0]), _dim(dims[1])), _rich(stored), [nodes[k] for k in arguments]
        if op == "map" and (attr not in SLOPES or attr in OWN_FUNCTIONS):
            raise ValueError(f"{attr!r} is not an elementary function")
        if op in SAFEGUARDS | SHIFTS:
            raise ValueError(f"{op!r} is not an operation that is stored")
        if op == "input" and "indices" in attr[2]:
            node = al.indices(str(attr[0]), _dim(attr[3]), _dim(attr[4]))
        elif op == "coordinate":
            node = al.coordinate(*map(_dim, attr))
        elif op == "input":
            node = al.symbol(str(attr[0]), shape, Phase(attr[1]), attr[2], attr[3], bool(is_complex))
        elif op in ("one", "zero", "identity", "size", "literal", "window", "counting") and not args:
            node = Node(op, (), shape, attr)
        else:
            node = al.rebuild(Node(op, args, shape, attr), args)
        if node.shape != shape:
            raise ValueError(f"the shape of {op!r} does not follow from its arguments")
        nodes.append(node)
    return nodes
