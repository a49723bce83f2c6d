"""The frame: the table of addresses and sizes that is a kernel's only argument."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..ir import Node
from .naming import Names


class Slot(NamedTuple):
    """`kind` is "size", "room", a port, or a part of a node: its "value"; a sparse one's "indptr", "indices",
    "data" or "row"; or the "places" of indices, with the "starts" and "members" of each item's terms.

    For the assembly there are a variable's tangent "basis" and a coupling's "blocks", each by its number.
    """

    kind: str
    subject: Any


class Frame:
    """Variable k is read from slot 2k and written to slot 2k + 1 by routines that map vectors."""

    def __init__(self, variables: Sequence[Node], directions: Sequence[Node]) -> None:
        ports = [Slot(kind, k) for k in range(len(variables)) for kind in ("in", "out")]
        self.slots: dict[Slot, int] = {slot: k for k, slot in enumerate([*ports, Slot("room", None)])}
        self.names = Names()
        self.variables, self._directions = variables, directions

    def name(self, slot: Slot, role: str = "") -> str:
        """The identifier of the pointer in a slot, or with a `role`, of something that belongs to it."""
        kind, subject = slot
        if kind in ("in", "out"):
            subject = (self._directions if kind == "in" else self.variables)[subject]
        own = "" if kind in ("value", "in") else kind
        return self.names(subject, "_".join(filter(None, (own, role))))

    def index(self, slot: Slot) -> int:
        return self.slots.setdefault(slot, len(self.slots))
