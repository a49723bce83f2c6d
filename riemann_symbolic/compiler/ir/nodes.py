"""Immutable matrix expressions. A scalar is a 1 × 1 matrix; equal structure is equal identity.

A value with a `stack` is that many matrices of its shape, and operations act on each. Beside a stack, a
value without one is the same for every item.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from enum import IntEnum
from hashlib import blake2b
from typing import Any

from ...errors import ExpressionError

Dim = int | str
Shape = tuple[Dim, Dim]
SCALAR: Shape = (1, 1)

# Operations that keep derivatives finite. They are derived, and never stored.
SAFEGUARDS = frozenset({"times", "guard", "larger", "exp_below", "indicator", "polynomial"})
SHIFTS = frozenset({"peak", "stack_peak", "collect_peak", "reweighted"})
# Operations that move items within, into or out of a stack. Transposes and conjugates stop at them.
MOVES = frozenset({"take", "collect", "unstack", "restack"})
ELEMENTWISE = frozenset({"add", "mul", "map", "power", "conj", "real", "copy"}) | SAFEGUARDS
ZERO_PRESERVING = frozenset(
    {"sin", "tan", "sinh", "tanh", "arcsin", "arctan", "arcsinh", "arctanh", "erf", "abs", "sign"}
)


class Phase(IntEnum):
    """When a value becomes known: at bind, once per Newton step, or once per product."""

    DATA = 0
    POINT = 1
    DIRECTION = 2


class Node:
    """One operation on its arguments. Build nodes with `algebra`, which checks and simplifies."""

    __slots__ = (
        "op", "args", "attr", "shape", "is_complex", "phase", "stack", "sparse", "digest", "memo",
        "has_operator",
    )  # fmt: skip

    def __init__(
        self,
        op: str,
        args: Iterable[Node],
        shape: Shape,
        attr: Any = None,
        is_complex: bool | None = None,
    ) -> None:
        self.op = op
        self.args = tuple(args)
        self.attr = attr
        self.shape = shape
        self.is_complex: bool = any(a.is_complex for a in self.args) if is_complex is None else is_complex
        self.phase: int = attr[1] if op == "input" else max((a.phase for a in self.args), default=0)
        self.stack: Dim | None = _stack_of(self)
        self.sparse: bool = _is_sparse(self)
        self.has_operator: bool = self.declared("operator") or any(a.has_operator for a in self.args)
        label = repr((op, attr, shape, self.is_complex)).encode()
        self.digest: bytes = blake2b(label + b"".join(a.digest for a in self.args), digest_size=16).digest()
        self.memo: dict[str, Node] = {}

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.digest == other.digest

    def __lt__(self, other: Node) -> bool:
        return self.digest < other.digest

    def __repr__(self) -> str:
        return f"<{self.name if self.op == 'input' else self.op} {describe(self.shape)}>"

    @property
    def rows(self) -> Dim:
        return self.shape[0]

    @property
    def cols(self) -> Dim:
        return self.shape[1]

    @property
    def is_scalar(self) -> bool:
        return self.shape == SCALAR

    @property
    def name(self) -> str:
        return self.attr[0]

    def declared(self, flag: str) -> bool:
        return self.op == "input" and flag in self.attr[2]

    def with_args(self, args: Iterable[Node]) -> Node:
        """The same operation on arguments of the same shapes, without simplification."""
        args = tuple(args)
        return self if args == self.args else Node(self.op, args, self.shape, self.attr, self.is_complex)


def _stack_of(node: Node) -> Dim | None:
    op, args = node.op, node.args
    if op == "input":
        return node.attr[3]
    if op == "coordinate":
        return node.attr[0]
    if op == "stored":
        return node.attr[1]
    if op == "unstack":
        return node.attr or args[0].rows
    if op == "take":
        return args[1].stack
    if op in ("collect", "collect_peak"):
        return args[-1].attr
    if op == "copy" and node.attr is not None:
        return node.attr[2]
    if op in ("stack_sum", "stack_peak", "restack", "selection"):
        return None
    stack = None
    for arg in args:
        if arg.stack is not None:
            if stack not in (None, arg.stack):
                raise ExpressionError(f"cannot join stacks of {stack} and of {arg.stack} items")
            stack = arg.stack
    return stack


def items_read(node: Node) -> Dim | None:
    """The stack over which an operation runs through its first argument."""
    if node.op in ("stack_sum", "restack"):
        return node.attr
    if node.op in ("collect", "collect_peak"):
        return node.args[-1].stack
    return None if node.op == "unstack" else node.args[1].attr if node.op == "take" else node.stack


def _is_sparse(node: Node) -> bool:
    """Whether all but O(nnz) entries are structurally zero."""
    op, args = node.op, node.args
    if 1 in node.shape or node.stack is not None:
        return False
    if op in ("identity", "diag", "window", "selection", "pattern", "scatter"):
        return True
    if op in ("mul", "times"):
        return any(a.sparse for a in args)
    if op in ("add", "matmul", "transpose", "conj", "real"):
        return all(a.sparse for a in args)
    if op == "map":
        return args[0].sparse and node.attr in ZERO_PRESERVING
    if op == "power":
        return args[0].sparse and node.attr > 0
    return node.declared("sparse")


def describe(shape: Iterable[Dim]) -> str:
    return " × ".join(str(d) for d in shape)


def postorder(
    roots: Iterable[Node], children: Callable[[Node], Iterable[Node]] = lambda node: node.args
) -> list[Node]:
    """Every node under `roots` once, arguments first."""
    order: list[Node] = []
    seen: set[Node] = set()
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        node, expanded = pending.pop()
        if expanded:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            pending.extend((child, False) for child in reversed(list(children(node))))
    return order


def inputs_of(roots: Iterable[Node]) -> list[Node]:
    return [node for node in postorder(roots) if node.op == "input"]


def allow_deep_recursion() -> None:
    """Second derivatives nest several times deeper than the expression, and the rules recurse."""
    # The limit is shared by all threads, so it is only ever raised.
    sys.setrecursionlimit(max(sys.getrecursionlimit(), 5000))
