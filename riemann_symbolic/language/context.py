"""Where in an expression a translation stands: inside which Sums and entrywise functions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import sympy as sp

from ..compiler.ir import Dim, Node
from .scope import Scope


class Range(NamedTuple):
    """`index` takes `length` values from `first` on."""

    index: Any
    first: Any
    length: Dim

    def is_position(self, position: Any) -> bool:
        """Whether `position` runs through 0, 1, 2, … as the index runs through its values."""
        return sp.expand(position - self.index + self.first) == 0


@dataclass
class Context(ABC):
    """`bound` gives the meaning of an applyfunc's argument; `ranges` and `stack` the enclosing Sums."""

    scope: Scope
    bound: dict[Any, Node] = field(default_factory=dict)
    ranges: dict[Any, Range] = field(default_factory=dict)
    stack: Range | None = None

    def within(
        self,
        bound: dict[Any, Node] | None = None,
        ranges: dict[Any, Range] | None = None,
        stack: Range | None = None,
    ) -> Self:
        return replace(
            self,
            bound=self.bound | (bound or {}),
            ranges=self.ranges | (ranges or {}),
            stack=stack or self.stack,
        )

    @abstractmethod
    def __call__(self, expression: Any) -> Node:
        """The IR of an expression that stands here."""
