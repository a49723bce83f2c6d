"""`model.manifold`: the product of the variables' manifolds, on the arrays that users see."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from ..compiler.evaluation.evaluate import dense, evaluate
from ..compiler.ir import Node
from ..guesses import GEOMETRY_NAMES, no_attribute
from .binding import Binding
from .variables import Ambient, Retraction, Seed, Variables


class ProductManifold:
    def __init__(self, binding: Binding, variables: Variables) -> None:
        self._binding, self._variables, self._factors = binding, variables, variables.factors
        self._derivation = binding.program.derivation

    def __repr__(self) -> str:
        return " × ".join(map(repr, self._factors))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            raise no_attribute("model.manifold", name, GEOMETRY_NAMES, dir(self))

    def random_point(self, seed: Seed = None) -> Ambient:
        rng = np.random.default_rng(seed)
        return self._variables.wrap([factor.random_point(rng) for factor in self._factors])

    def random_tangent(self, x: Ambient, seed: Seed = None) -> Ambient:
        """A tangent vector at x, of unit length."""
        # Its own stream: the draws of random_point(seed) would be normal to the manifold.
        rng = seed if isinstance(seed, np.random.Generator) else np.random.default_rng(seed).spawn(1)[0]
        point = self._variables.unwrap(x, "the point")
        coordinates = self._map("project", point, [factor.gaussian(rng) for factor in self._factors])
        length = np.linalg.norm([f.span.norm(c) for f, c in zip(self._factors, coordinates, strict=True)])
        scale = 1 / length if any(factor.dimension for factor in self._factors) else 0.0
        return self._variables.wrap(
            self._map("from_coordinates", point, [block * scale for block in coordinates])
        )

    def project(self, x: Ambient, u: Ambient) -> Ambient:
        """The tangent part of u at x."""
        return self._variables.wrap(
            self._map(
                "tangent_part",
                self._variables.unwrap(x, "the point"),
                self._variables.unwrap(u, "the vector"),
            )
        )

    def inner(self, x: Ambient, u: Ambient, v: Ambient) -> float:
        """The metric at x."""
        point = self._variables.unwrap(x, "the point")
        first, second = (
            self._map("to_coordinates", point, self._variables.unwrap(w, "the tangent")) for w in (u, v)
        )
        return float(
            sum(f.span.sum(np.vdot(a, b).real) for f, a, b in zip(self._factors, first, second, strict=True))
        )

    def distance(self, x: Ambient, y: Ambient) -> float:
        """The length of the shortest geodesic from x to y."""
        points = self._variables.nearest(x, "the first point"), self._variables.nearest(y, "the second point")
        return math.hypot(
            *(factor.distance(a, b) for factor, a, b in zip(self._factors, *points, strict=True))
        )

    def retract(self, x: Ambient, v: Ambient, retraction: Retraction = None) -> Ambient:
        """The point reached from x along the tangent v."""
        names = self._variables.retractions(retraction)
        with np.errstate(all="ignore"):
            rows = zip(
                self._factors,
                self._variables.unwrap(x, "the point"),
                self._variables.unwrap(v, "the tangent"),
                names,
                strict=True,
            )
            return self._variables.wrap(
                [factor.retract(point, step, name) for factor, point, step, name in rows]
            )

    @cached_property
    def _formulas(self) -> dict[str, list[Node]]:
        d, program = self._derivation, self._binding.program
        names = ("project", "tangent_part", "to_coordinates", "from_coordinates")
        return {name: program.lower(getattr(d, name)(d.vectors)) for name in names}

    def _map(self, name: str, point: Sequence[np.ndarray], vector: Sequence[np.ndarray]) -> list[np.ndarray]:
        d = self._derivation
        values = self._binding.parameters | dict(
            zip([*d.variables, *d.vectors], [*point, *vector], strict=True)
        )
        return [
            np.array(dense(value)) for value in evaluate(self._formulas[name], values, self._binding.sizes)
        ]
