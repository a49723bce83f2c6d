"""The frame: the table of addresses and sizes that is a kernel's only argument, and the names in it."""

from __future__ import annotations

import keyword
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

from .ir import Dim, Node, Phase

_RESERVED = re.compile(
    r"[ikv]|lo|end|rows|tile|room|table|frame|start|stop|sums|scratch|np|math|native|range|min|max|abs|[tw]\d+"
)


class Slot(NamedTuple):
    """`kind` is "value", "indptr", "indices", "data" or "row" of a node; "size"; "room"; or a port."""

    kind: str
    subject: Any


class Frame:
    """Variable k is read from slot 2k and written to slot 2k + 1 by routines that map vectors."""

    def __init__(self, variable_count: int) -> None:
        ports = [Slot(kind, k) for k in range(variable_count) for kind in ("in", "out")]
        self.slots: dict[Slot, int] = {slot: k for k, slot in enumerate([*ports, Slot("room", None)])}
        self._names: dict[Hashable, str] = {}
        self._taken: set[str] = set()

    def index(self, slot: Slot) -> int:
        return self.slots.setdefault(slot, len(self.slots))

    def name(self, subject: Node | Dim) -> str:
        """An identifier. Users' text is used only if it is plain letters and digits."""
        if isinstance(subject, int):
            return str(subject)
        if isinstance(subject, Node) and subject.op == "input" and subject.phase == Phase.DIRECTION:
            return "v"
        key: Hashable = subject.name if isinstance(subject, Node) and subject.op == "input" else subject
        if isinstance(subject, str):
            key = ("size", subject)
        if key not in self._names:
            text = subject if isinstance(subject, str) else key
            is_plain = isinstance(text, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9]{0,19}", text)
            # Without underscores, a name cannot collide with one derived from another.
            if (
                not is_plain
                or keyword.iskeyword(str(text))
                or _RESERVED.fullmatch(str(text))
                or text in self._taken
            ):
                text = f"w{len(self._names)}"
            self._names[key] = str(text)
            self._taken.add(str(text))
        return self._names[key]
