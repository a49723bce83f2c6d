"""Where in an expression a translation stands: inside which Sums and entrywise functions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import sympy as sp

from ..compiler.ir import Dim, Node
from ..compiler.ir import algebra as al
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
    """`bound` gives the meaning of an applyfunc's argument; `ranges` and `level` the enclosing Sums.

    The indices of `ranges` become rows and columns. Those of the `level` number terms: a value here is a
    stack with an item for each of their combinations, the last index running fastest.
    """

    scope: Scope
    bound: dict[Any, Node] = field(default_factory=dict)
    ranges: dict[Any, Range] = field(default_factory=dict)
    level: tuple[Range, ...] = ()

    def within(
        self,
        bound: dict[Any, Node] | None = None,
        ranges: dict[Any, Range] | None = None,
        level: tuple[Range, ...] | None = None,
    ) -> Self:
        return replace(
            self,
            bound=self.bound | (bound or {}),
            ranges=self.ranges | (ranges or {}),
            level=self.level if level is None else level,
        )

    @abstractmethod
    def __call__(self, expression: Any) -> Node:
        """The IR of an expression that stands here."""

    def varies(self, expression: Any) -> bool:
        """Whether it differs from term to term."""
        return bool(self.level) and any(own.index in expression.free_symbols for own in self.level)

    def count(self, level: tuple[Range, ...] | None = None) -> Dim:
        lengths = [self.scope.size_expression(own.length) for own in (self.level if level is None else level)]
        return self.scope.dim(sp.Mul(*lengths))

    def number_in(self, part: tuple[Range, ...]) -> Node:
        """For each term, the number of its item in a level of some of the indices."""
        first = self.level.index(part[0])
        if self.level[first : first + len(part)] == part:
            return al.coordinate(self.count(), self.count(self.level[first + len(part) :]), self.count(part))
        return al.add(
            al.mul(self.number_in(part[:1]), al.size(self.count(part[1:]))), self.number_in(part[1:])
        )

    def places_in(self, part: tuple[Range, ...]) -> Node:
        return al.places(self.number_in(part), self.count(part))
