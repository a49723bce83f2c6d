"""What a manifold provides."""

from __future__ import annotations

import copy
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping, MutableMapping
from typing import Any, Self

import numpy as np

from ..compiler.evaluation.evaluate import extent
from ..compiler.ir import Node
from ..errors import DataError, ExpressionError
from ..guesses import MANIFOLD_OPTIONS, correcting
from ..native.spans import Span, span_of, total_of

Array = np.ndarray
# How far from its manifold a given point may be.
TOLERANCE = 1e-6
# Sizes within this ratio count as being in one unit: their squares still share half of their digits.
ONE_UNIT = 2.0**13
# Growth by this factor is divergence: no choice of units explains it, and powers would soon overflow.
FARTHEST = 1e70
# A positive entry of this size stands for zero. Its inverse square, and a little more, is still finite.
LEAST_ENTRY = 1e-100
# Up to this it still does, after its column has been normalised.
RESTING = 2 * LEAST_ENTRY


def require_size(owner: str, size: Any) -> None:
    is_count = isinstance(size, numbers.Integral) and not isinstance(size, bool) and int(size) > 0
    if not (is_count if isinstance(size, numbers.Number) else hasattr(size, "free_symbols")):
        raise ExpressionError(f"a size of {owner} must be a positive integer or a SymPy symbol, not {size!r}")


class Manifold(ABC):
    """A set of rows × cols matrices.

    The same object serves three stages. As declared, its sizes are SymPy expressions. In a problem they
    are IR dimensions, and the methods on nodes apply. After `bound` they are numbers, and the methods on
    arrays apply. They take one matrix or a stack (k, rows, cols), except that `violation`, `normals` and
    `row_frames` are for one matrix, and `contains` and `tangent_bases` for a stack.
    """

    # The first is the default. Each is a method `_retract_<name>`.
    retractions: tuple[str, ...]
    has_ambient_metric = is_bounded = is_constrained = True
    # Whether its coordinates have a full factor on both sides, and whether entries can run into zero.
    is_two_sided = has_positive_entries = False
    # The matrix of the constraint xᴴBx = I, if there is one.
    B: Any = None
    # The number of items, if it is a stack.
    count: Any = None

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            checked = correcting(MANIFOLD_OPTIONS, "For k copies write rs.Stack(manifold, k)")
            cls.__init__ = checked(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, rows: Any, cols: Any, is_complex: bool = False) -> None:
        for size in (rows, cols):
            require_size(self.name, size)
        self.rows, self.cols, self.is_complex = rows, cols, bool(is_complex)

    def __repr__(self) -> str:
        extras = [*(["B"] if self.B is not None else []), *(["complex"] if self.is_complex else [])]
        return f"{self.name}({', '.join([f'{total_of(self.rows)} × {self.cols}', *extras])})"

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def item(self) -> Manifold:
        """What a stack is made of. Any other manifold is its own item."""
        return self

    # As data

    @staticmethod
    def variable_flags(is_complex: bool) -> tuple[str, ...]:
        """What the compiler may assume of a point."""
        return ()

    def expressions(self) -> dict[str, Node]:
        """The IR that, with its kind and shape, defines this manifold."""
        return {} if self.B is None else {"B": self.B}

    @classmethod
    def restored(cls, variable: Node, expressions: Mapping[str, Node]) -> Self:
        manifold = cls.__new__(cls)
        Manifold.__init__(manifold, 1, 1, variable.is_complex)
        manifold.rows, manifold.cols = variable.shape
        manifold.B = expressions.get("B")
        return manifold

    def bound(self, values: MutableMapping[Node, Any], sizes: MutableMapping[str, int]) -> Self:
        manifold = copy.copy(self)
        manifold.rows, manifold.cols = extent(self.rows, sizes), extent(self.cols, sizes)
        manifold.B = None if self.B is None else values[self.B]
        return manifold

    # Geometry, on nodes. The defaults are those of a submanifold with the Frobenius metric; one with
    # another metric overrides all three and clears `has_ambient_metric`.

    @abstractmethod
    def projection(self, x: Node, u: Node) -> Node:
        """The tangent part of u."""

    @abstractmethod
    def curvature_term(self, x: Node, v: Node, field: Node) -> Node:
        """What the connection adds to DF·v, before projection, for the ambient field F."""

    def pullback_term(self, x: Node, v: Node, field: Node) -> Node:
        """The same for the Hessian of a cost along the retractions, which is what a trust region models."""
        return self.curvature_term(x, v, field)

    def raise_index(self, x: Node, euclidean_gradient: Node) -> Node:
        return euclidean_gradient

    def to_coordinates(self, x: Node, v: Node) -> Node:
        return v

    def from_coordinates(self, x: Node, w: Node) -> Node:
        return w

    def coordinate_projection(self, x: Node, w: Node) -> Node:
        """The orthogonal projection onto the coordinates of tangents."""
        return self.projection(x, w)

    def squared_distance(self, x: Node, y: Node) -> Node:
        """Smooth at x = y."""
        raise ExpressionError(self._without_distance("rs.norm(x - y)**2"))

    def _without_distance(self, chord: str) -> str:
        return f"the geodesic distance on {self} has no closed form; {chord} measures the chord"

    # On arrays

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows, self.cols

    @property
    def span(self) -> Span:
        """That of the rows. If they are split, `rows` counts this rank's."""
        return span_of(self.rows)

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The number of real degrees of freedom."""

    @abstractmethod
    def normalize(self, y: Array) -> Array:
        """A point of the manifold near y."""

    @abstractmethod
    def violation(self, x: Array) -> str | None:
        """Why x is not a point of the manifold, beyond what rounding to single precision explains."""

    @abstractmethod
    def contains(self, x: Array) -> Array:
        """For each item, whether it has no violation."""

    def gaussian(self, rng: np.random.Generator, stack: tuple[int, ...] = ()) -> Array:
        shape = (*stack, *self.shape[:-1], self.cols * (1 + self.is_complex))
        noise = self.span.draw(rng, np.random.Generator.standard_normal, shape)
        return noise.view(np.complex128) if self.is_complex else noise

    def random_point(self, rng: np.random.Generator, stack: tuple[int, ...] = ()) -> Array:
        return self.normalize(self.gaussian(rng, stack))

    def retract(self, x: Array, v: Array, name: str) -> Array:
        """A point that could not be computed comes back with NaN in it."""
        try:
            return getattr(self, "_retract_" + name.replace("-", "_"))(x, v)
        except np.linalg.LinAlgError:
            return x * math.nan

    def distance(self, x: Array, y: Array) -> float:
        """Along the shortest geodesic. For stacks, the root of the sum of the items' squares."""
        raise DataError(self._without_distance("np.linalg.norm(x - y)"))

    def length_scale(self, x: Array) -> float:
        """The length of a step that changes x entirely."""
        return float(self.span.norm(x))

    def longest_fraction(self, x: Array, coordinates: Array) -> float:
        """The multiple of a step beyond which its linear model says nothing."""
        return 1.5 * self.length_scale(x) / max(float(self.span.norm(coordinates)), 1e-300)

    def has_escaped(self, x: Array, start: Array) -> bool:
        """Whether x has run off to the edge of what floating point can represent."""
        return not self.is_bounded and bool(
            self.span.max(np.abs(x)) > FARTHEST * self.span.max(np.abs(start))
        )

    @property
    def is_flat(self) -> bool:
        """Whether points are vectors, and a step is added to them."""
        return self.has_ambient_metric and not self.is_constrained

    @property
    def can_be_scaled(self) -> bool:
        """Whether a start may be multiplied by a number, to suit the data's units."""
        return not self.is_bounded

    @property
    def has_one_unit(self) -> bool:
        """Whether all entries are in the same unit, as when a constraint adds up their squares."""
        return self.is_bounded

    def entry_scales(self, x: Array) -> Array | None:
        """The size of each entry in its own units, if the manifold knows better than the entry's modulus."""
        return None

    def normals(self, x: Array) -> tuple[Array, list[Array]] | None:
        """(N, multipliers) if the normal space is spanned by a few N·S, S among the multipliers."""
        return None

    def row_frames(self, x: Array) -> Array | None:
        """If each row has a constraint: real orthonormal bases of the rows' tangent spaces."""
        return None

    def tangent_bases(self, x: Array) -> Array | None:
        """Orthonormal columns (k, real entries, dimension) that span the items' tangent spaces."""
        return None
