"""Many copies of one manifold, as one variable."""

from __future__ import annotations

import copy
from collections.abc import MutableMapping
from typing import Any, Self

import numpy as np

from ..compiler.evaluation.evaluate import extent
from ..compiler.ir import Node
from ..errors import ExpressionError
from .base import Array, Manifold, require_size

# A frame's size grows as the square of an item's.
_MOST_FRAMED_ENTRIES = 64


class Stack(Manifold):
    """`count` points of one manifold, in an array whose first axis numbers them.

    The geometry is the item's, since the IR of a stack speaks of one item. The item's methods on arrays take
    all items at once.
    """

    def __init__(self, manifold: Manifold, count: Any) -> None:
        if not isinstance(manifold, Manifold):
            raise TypeError(
                f"rs.Stack takes a manifold and a count, as in Stack(Sphere(3), k), not {manifold!r}"
            )
        if isinstance(manifold, Stack):
            raise ExpressionError("a stack cannot hold stacks; make one of k*l items, and write R[l*i + j]")
        require_size(type(self).__name__, count)
        self._hold(manifold, count)

    @classmethod
    def of(cls, manifold: Manifold, count: Any) -> Self:
        """For sizes that are IR dimensions."""
        stack = cls.__new__(cls)
        stack._hold(manifold, count)
        return stack

    def _hold(self, item: Manifold, count: Any) -> None:
        self._item, self.count = item, count
        self.rows, self.cols, self.is_complex = item.rows, item.cols, item.is_complex
        self.retractions, self.has_ambient_metric = item.retractions, item.has_ambient_metric
        self.is_bounded, self.is_constrained = item.is_bounded, item.is_constrained
        self.is_two_sided, self.has_positive_entries = item.is_two_sided, item.has_positive_entries

    @property
    def item(self) -> Manifold:
        return self._item

    def __repr__(self) -> str:
        return f"Stack({self.item}, {self.count})"

    def expressions(self) -> dict[str, Node]:
        return self.item.expressions()

    def bound(self, values: MutableMapping[Node, Any], sizes: MutableMapping[str, int]) -> Self:
        stack = copy.copy(self)
        stack._hold(self.item.bound(values, sizes), extent(self.count, sizes))
        return stack

    # Geometry

    def projection(self, x: Node, u: Node) -> Node:
        return self.item.projection(x, u)

    def curvature_term(self, x: Node, v: Node, field: Node) -> Node:
        return self.item.curvature_term(x, v, field)

    def pullback_term(self, x: Node, v: Node, field: Node) -> Node:
        return self.item.pullback_term(x, v, field)

    def raise_index(self, x: Node, euclidean_gradient: Node) -> Node:
        return self.item.raise_index(x, euclidean_gradient)

    def to_coordinates(self, x: Node, v: Node) -> Node:
        return self.item.to_coordinates(x, v)

    def from_coordinates(self, x: Node, w: Node) -> Node:
        return self.item.from_coordinates(x, w)

    def coordinate_projection(self, x: Node, w: Node) -> Node:
        return self.item.coordinate_projection(x, w)

    # On arrays

    @property
    def shape(self) -> tuple[int, ...]:
        return self.count, self.rows, self.cols

    @property
    def dimension(self) -> int:
        return self.count * self.item.dimension

    def normalize(self, y: Array) -> Array:
        return self.item.normalize(y)

    def contains(self, x: Array) -> Array:
        return self.item.contains(x)

    def violation(self, x: Array) -> str | None:
        with np.errstate(all="ignore"):
            for k in np.flatnonzero(~self.contains(x)):
                if why := self.item.violation(x[k]) if np.isfinite(x[k]).all() else "it is not finite":
                    return f"item {k}: {why}"
        return None

    def random_point(self, rng: np.random.Generator, stack: tuple[int, ...] = ()) -> Array:
        return self.item.random_point(rng, (*stack, self.count))

    def retract(self, x: Array, v: Array, name: str) -> Array:
        return self.item.retract(x, v, name)

    def distance(self, x: Array, y: Array) -> float:
        return self.item.distance(x, y)

    def length_scale(self, x: Array) -> float:
        return self.item.length_scale(x)

    def longest_fraction(self, x: Array, coordinates: Array) -> float:
        return self.item.longest_fraction(x, coordinates)

    def has_escaped(self, x: Array, start: Array) -> bool:
        return self.item.has_escaped(x, start)

    @property
    def can_be_scaled(self) -> bool:
        return self.item.can_be_scaled

    @property
    def has_one_unit(self) -> bool:
        return self.item.has_one_unit

    def entry_scales(self, x: Array) -> Array | None:
        return self.item.entry_scales(x)

    def row_frames(self, x: Array) -> Array | None:
        """An item counts as one row, of its real entries in row-major order."""
        is_small = self.rows * self.cols * (1 + self.is_complex) <= _MOST_FRAMED_ENTRIES
        return self.item.tangent_bases(x) if is_small else None
