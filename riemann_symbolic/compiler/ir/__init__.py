"""The matrix IR: nodes, the constructors that simplify them, and what can be read off any node."""

from .nodes import (
    ELEMENTWISE,
    MOVES,
    SAFEGUARDS,
    SCALAR,
    SHIFTS,
    ZERO_PRESERVING,
    Dim,
    Node,
    Phase,
    Shape,
    allow_deep_recursion,
    describe,
    inputs_of,
    items_read,
    postorder,
)

__all__ = [
    "ELEMENTWISE",
    "MOVES",
    "SAFEGUARDS",
    "SCALAR",
    "SHIFTS",
    "ZERO_PRESERVING",
    "Dim",
    "Node",
    "Phase",
    "Shape",
    "allow_deep_recursion",
    "describe",
    "inputs_of",
    "items_read",
    "postorder",
]
