"""What manifolds share whose metric weights the entries of a tangent differently from point to point."""

from __future__ import annotations

import math
from abc import abstractmethod

from ..compiler.ir import Node
from .base import Array, Manifold


class Weighted(Manifold):
    """With v = E·w for coordinates w, a cost has the gradient Eᵀg and the Hessian Eᵀ·Dg·E plus a term in g.

    In this form nothing is multiplied by the metric only to be divided by it again, which would lose digits
    and hide sparsity. Methods on arrays that give normals and bases give them in coordinates.
    """

    retractions = ("exp",)
    has_ambient_metric = False

    @abstractmethod
    def gradient_coordinates(self, x: Node, euclidean_gradient: Node) -> Node:
        """Eᵀg, before projection."""

    @abstractmethod
    def hessian_term(self, x: Node, w: Node, euclidean_gradient: Node) -> Node:
        """What the connection adds to Eᵀ·Dg·E·w, before projection."""

    def length_scale(self, x: Array) -> float:
        return math.sqrt(x.size / self.rows)
