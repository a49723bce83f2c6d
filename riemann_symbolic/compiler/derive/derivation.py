"""From a cost or a field, and the geometry of each variable, to every operator the solvers use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, runtime_checkable

from ..analysis.structure import Structure, analyse, multiplied_out
from ..ir import Node, postorder
from ..ir import algebra as al
from ..ir.costs import Scales, moves_items
from ..stability import stabilised
from .differentiate import direction_of, forward, gradient, substitute, transpose_linear


class Geometry(Protocol):
    """What the compiler asks of a manifold. Coordinates make the metric the Frobenius inner product."""

    has_ambient_metric: bool
    is_two_sided: bool

    @property
    def item(self) -> Geometry: ...

    def projection(self, x: Node, u: Node) -> Node: ...

    def raise_index(self, x: Node, euclidean_gradient: Node) -> Node: ...

    def curvature_term(self, x: Node, v: Node, field: Node) -> Node: ...

    def pullback_term(self, x: Node, v: Node, field: Node) -> Node: ...

    def to_coordinates(self, x: Node, v: Node) -> Node: ...

    def from_coordinates(self, x: Node, w: Node) -> Node: ...

    def coordinate_projection(self, x: Node, w: Node) -> Node: ...


@runtime_checkable
class Weights(Protocol):
    """A geometry that takes a cost's derivatives to coordinates directly, without raising an index."""

    def gradient_coordinates(self, x: Node, euclidean_gradient: Node) -> Node: ...

    def hessian_term(self, x: Node, w: Node, euclidean_gradient: Node) -> Node: ...


@dataclass
class Derivation:
    """With F the ambient field and P the projection: X = P(F), and ∇X·v = P(DF·v + curvature term)."""

    variables: Sequence[Node]
    geometries: Sequence[Geometry]
    cost: Node | None
    given_field: Sequence[Node] | None
    scales: Scales
    # Derive the Hessian of the cost along the retractions instead.
    is_pullback: bool = False
    # Safeguards against overflow: rewriting the expression first, and the order of divisions in derivatives.
    is_stabilised: bool = True
    in_ratios: bool = True

    @cached_property
    def as_written(self) -> Derivation:
        """The same mathematics without the safeguards, for people to read."""
        return replace(self, is_stabilised=False, in_ratios=False)

    @cached_property
    def expressions(self) -> list[Node]:
        """The real cost or the fields, in the form that is computed."""
        given = list(self.given_field or ()) if self.cost is None else [al.real(self.cost)]
        return list(map(stabilised, given)) if self.is_stabilised else given

    @cached_property
    def _regroupable(self) -> Derivation:
        """With products that can be multiplied out."""
        has_ratios = any(node.op == "times" for node in postorder(own for own, _ in self.parts))
        return replace(self, in_ratios=False) if has_ratios and self.in_ratios else self

    @cached_property
    def directions(self) -> list[Node]:
        """Coordinates of a tangent vector."""
        return [direction_of(x, "tangent") for x in self.variables]

    @cached_property
    def vectors(self) -> list[Node]:
        """Coordinates that need not be tangent, or symmetric."""
        return [
            al.symbol(v.name, v.shape, v.attr[1], ["ambient"], v.stack, v.is_complex) for v in self.directions
        ]

    def _each(self, method: str, *arguments: Sequence[Node]) -> list[Node]:
        rows = zip(self.geometries, self.variables, *arguments, strict=True)
        return [getattr(geometry, method)(*rest) for geometry, *rest in rows]

    def project(self, coordinates: Sequence[Node]) -> list[Node]:
        return self._each("coordinate_projection", coordinates)

    def tangent_part(self, vectors: Sequence[Node]) -> list[Node]:
        return self._each("projection", vectors)

    def to_coordinates(self, tangents: Sequence[Node]) -> list[Node]:
        return self._each("to_coordinates", tangents)

    def from_coordinates(self, coordinates: Sequence[Node]) -> list[Node]:
        return self._each("from_coordinates", coordinates)

    @cached_property
    def _weighted(self) -> dict[int, Weights]:
        return {k: g.item for k, g in enumerate(self.geometries) if isinstance(g.item, Weights)}

    @cached_property
    def conversions(self) -> tuple[list[Node], list[Node]]:
        """From any `vectors` to a tangent and to a tangent's coordinates."""
        tangents = self.tangent_part(self.from_coordinates(self.vectors))
        coordinates = self.to_coordinates(self.tangent_part(self.vectors))
        for k in self._weighted:
            # An ambient projection can be as ill-conditioned as the metric.
            tangents[k] = self.from_coordinates(self.project(self.vectors))[k]
            coordinates[k] = self.project(self.to_coordinates(self.vectors))[k]
        return tangents, coordinates

    @cached_property
    def _gradient(self) -> list[Node]:
        return gradient(self.expressions[0], self.variables, self.in_ratios)

    @cached_property
    def ambient_field(self) -> list[Node]:
        if self.cost is None:
            return self.expressions
        return self._each("raise_index", self._gradient)

    @cached_property
    def field(self) -> list[Node]:
        """X, in coordinates."""
        field = self.to_coordinates(self.tangent_part(self.ambient_field))
        if self.cost is not None:
            for k in self._weighted:
                field[k] = self.geometries[k].coordinate_projection(self.variables[k], self.whole_field[k])
        return field

    @cached_property
    def whole_field(self) -> list[Node]:
        """F in the coordinates of X, or X itself beside SPD. The projection's rounding is relative to it."""
        has_no_normals = any(geometry.is_two_sided for geometry in self.geometries)
        tangent = self.to_coordinates(self.tangent_part(self.ambient_field))
        fields = tangent if has_no_normals else self.to_coordinates(self.ambient_field)
        if self.cost is not None:
            for k, weights in self._weighted.items():
                fields[k] = weights.gradient_coordinates(self.variables[k], self._gradient[k])
        return fields

    @cached_property
    def parts(self) -> list[tuple[Node, Node]]:
        """For each variable, DF·v and the curvature term."""
        tangents = self.from_coordinates(self.directions)
        moves = dict(zip(self.variables, tangents, strict=True))
        own = forward(self.ambient_field, moves, self.in_ratios)
        term = "pullback_term" if self.is_pullback else "curvature_term"
        curvature = self._each(term, tangents, self.ambient_field)
        parts = list(zip(self.to_coordinates(own), self.to_coordinates(curvature), strict=True))
        for k, weights in self._weighted.items():
            x = self.variables[k]
            if self.cost is None:
                parts[k] = self.to_coordinates(self.tangent_part(own))[k], parts[k][1]
            else:
                (change,) = forward([self._gradient[k]], moves, self.in_ratios)
                connection = weights.hessian_term(x, self.directions[k], self._gradient[k])
                parts[k] = weights.gradient_coordinates(x, change), connection
        return parts

    @cached_property
    def unprojected(self) -> list[Node]:
        return self._folded([al.add(*pair) for pair in self.parts])

    def _folded(self, nodes: Sequence[Node]) -> list[Node]:
        """Changes of coordinates cancel against the field's own factors only once multiplied out."""
        return [
            multiplied_out(node, self.scales) if geometry.is_two_sided else node
            for geometry, node in zip(self.geometries, nodes, strict=True)
        ]

    @cached_property
    def product(self) -> list[Node]:
        """∇X·v for a tangent v."""
        return self.project(self.unprojected)

    @cached_property
    def adjoint(self) -> list[Node]:
        """∇X*·v for a tangent v."""
        if self.cost is not None:
            return self.product
        return self.project(
            self._folded(transpose_linear(self.unprojected, self.directions, self.directions))
        )

    @property
    def is_self_adjoint(self) -> bool:
        return self.cost is not None or self._regroupable.adjoint == self._regroupable.product

    def extended(self, operator: Sequence[Node]) -> list[Node]:
        """An operator on tangents, extended by zero to all vectors."""
        return substitute(operator, dict(zip(self.directions, self.project(self.vectors), strict=True)))

    @cached_property
    def structure(self) -> Structure:
        if self._regroupable is not self:
            return self._regroupable.structure
        parts = [
            (geometry.projection(x, whole), al.zero(x.shape)) if geometry.is_two_sided else pair
            for geometry, x, pair, whole in zip(
                self.geometries, self.variables, self.parts, self.unprojected, strict=True
            )
        ]
        return analyse(parts, self.directions, self.scales)

    @cached_property
    def moves_items(self) -> bool:
        return moves_items(self.variables, self.expressions)

    @cached_property
    def ambient_derivative(self) -> list[Node]:
        """∇X·v before projection, with v and the result as ambient matrices: the form people write."""
        own = forward(self.ambient_field, dict(zip(self.variables, self.directions, strict=True)))
        curvature = self._each("curvature_term", self.directions, self.ambient_field)
        return self._folded([al.add(*pair) for pair in zip(own, curvature, strict=True)])
