"""A submanifold that the user describes by its tangent projection and a retraction."""

from __future__ import annotations

from collections.abc import Callable, Mapping, MutableMapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..compiler.derive.differentiate import forward, substitute
from ..compiler.evaluation.evaluate import data_read_by, dense, evaluate, require_finite
from ..compiler.ir import Node, Phase, inputs_of, postorder
from ..compiler.ir import algebra as al
from ..compiler.ir.costs import Scales
from ..compiler.lowering.lower import Lowering
from ..errors import DataError
from .base import TOLERANCE, Array, Manifold

# The flags of the two inputs in which a user's formulas are written.
POINT, VECTOR = "formal point", "formal vector"
_COUNTED_UP_TO = 64
# Items taken together may each form a dense square matrix: up to this order, and this many entries at a time.
_BATCHED_UP_TO, _BATCH_ENTRIES = 256, 2**21


class Embedded(Manifold):
    """A submanifold of the n × p matrices, with the Frobenius metric.

    `projection(x, u)` and `retraction(x, v)` take and return SymPy matrix expressions, which may use
    parameters. `retraction(y, 0)` must carry any matrix y onto the manifold, as a nearest-point map does;
    if it does not, give `normalize(y)`, which must.
    """

    retractions = ("given",)
    is_bounded = False
    _values: dict[Node, Any]
    _sizes: dict[str, int]
    _as_written: dict[str, Node]

    def __init__(
        self,
        n: Any,
        p: Any = 1,
        *,
        projection: Callable[[Any, Any], Any],
        retraction: Callable[[Any, Any], Any],
        normalize: Callable[[Any], Any] | None = None,
        complex: bool = False,
    ) -> None:
        super().__init__(n, p, complex)
        self.formulas: dict[str, Any] = {"projection": projection, "retraction": retraction}
        if normalize is not None:
            self.formulas["normalize"] = lambda y, _: normalize(y)

    def expressions(self) -> dict[str, Node]:
        return dict(self.formulas)

    @classmethod
    def restored(cls, variable: Node, expressions: Mapping[str, Node]) -> Self:
        manifold = super().restored(variable, expressions)
        manifold.formulas = dict(expressions)
        return manifold

    def bound(self, values: MutableMapping[Node, Any], sizes: MutableMapping[str, int]) -> Self:
        manifold = super().bound(values, sizes)
        formal = [al.symbol("x", (self.rows, self.cols), Phase.POINT)]
        lower = Lowering(Scales.infer(formal, self.formulas.values()))
        manifold._as_written = self.formulas
        manifold.formulas = {name: lower(formula) for name, formula in self.formulas.items()}
        manifold._values, manifold._sizes = dict(values), dict(sizes)
        manifold._check_formulas()
        return manifold

    def projection(self, x: Node, u: Node) -> Node:
        formula = self.formulas["projection"]
        return substitute([formula], self._arguments(formula, x, u))[0]

    def curvature_term(self, x: Node, v: Node, field: Node) -> Node:
        """The derivative of the projection, with the field held fixed."""
        held = al.symbol("held", x.shape, Phase.POINT, [VECTOR], is_complex=field.is_complex)
        return substitute(forward([self.projection(x, held)], {x: v}), {held: field})[0]

    def _arguments(self, formula: Node, x: Any, u: Any) -> dict[Node, Any]:
        inputs = inputs_of([formula])
        return {
            node: value for flag, value in ((POINT, x), (VECTOR, u)) for node in inputs if node.declared(flag)
        }

    def _apply(self, name: str, x: Array, u: Array) -> Array:
        return self._apply_to_each(name, x, u) if x.ndim == 3 else self._value(self.formulas[name], x, u)

    def _apply_to_each(self, name: str, x: Array, u: Array) -> Array:
        """Lowered operations are for one matrix, but those that were written also take a stack."""
        formula, order = self._as_written[name], max(self.rows, self.cols)
        result = np.empty(x.shape, np.complex128 if self.is_complex else np.float64)
        # A value has one stack axis, and a sum in the formula needs it.
        if order > _BATCHED_UP_TO or any(node.op == "stack_sum" for node in postorder([formula])):
            for k in range(len(x)):
                result[k] = self._apply(name, x[k], u[k])
            return result
        step = _BATCH_ENTRIES // order**2
        for part in (slice(k, k + step) for k in range(0, len(x), step)):
            result[part] = self._value(formula, x[part], u[part])
        return result

    def _value(self, formula: Node, x: Array, u: Array) -> Array:
        values = self._values | self._arguments(formula, x, u)
        result = dense(evaluate([formula], values, self._sizes)[0])
        return np.array(result, np.complex128 if self.is_complex else np.float64)

    def _check_formulas(self) -> None:
        for node in data_read_by(list(self.formulas.values())):
            require_finite(node, evaluate([node], dict(self._values), self._sizes)[0])
        rng = np.random.default_rng(0)
        x, u, w = self.random_point(rng), self.gaussian(rng), self.gaussian(rng)
        v, size = self._apply("projection", x, u), np.linalg.norm(u)
        asymmetry = np.vdot(v, w).real - np.vdot(u, self._apply("projection", x, w)).real
        if not np.linalg.norm(self._apply("projection", x, v) - v) + abs(asymmetry) / size <= 1e-8 * size:
            raise DataError(
                "the manifold's projection is not an orthogonal projection at a random point; check it, and "
                "that normalize(y), or else retraction(y, 0), lands on the manifold"
            )
        length = 1e-5 * (np.linalg.norm(x) or 1.0)
        step, move = v * (length / size), w * (length / np.linalg.norm(w))
        # A move in any direction, carried back to the manifold, must be tangent.
        carried = (self.normalize(x + move) - self.normalize(x - move)) / 2
        errors = (
            carried - self._apply("projection", x, carried),
            (self._retract_given(x, step) - self._retract_given(x, -step)) / 2 - step,
            self._retract_given(x, np.zeros_like(x)) - x,
        )
        if not np.linalg.norm(errors) <= 1e-4 * length:
            raise DataError(
                "the manifold's retraction and projection disagree: retraction(x, v) must be x + v to first "
                "order for a tangent v, and normalize(y), or else retraction(y, 0), must land on the manifold"
            )

    @cached_property
    def dimension(self) -> int:
        """The trace of the projection; in a large space, an upper bound."""
        count = self.rows * self.cols * (1 + self.is_complex)
        if count > _COUNTED_UP_TO:
            return count
        x = self.random_point(np.random.default_rng(0))
        units = np.eye(count).view(x.dtype).reshape(count, *x.shape)
        return round(sum(np.vdot(e, self._apply("projection", x, e)).real for e in units))

    def normalize(self, y: Array) -> Array:
        return self._apply("normalize" if "normalize" in self.formulas else "retraction", y, np.zeros_like(y))

    def violation(self, x: Array) -> str | None:
        distance = np.linalg.norm(self.normalize(x) - x)
        return None if distance <= TOLERANCE * np.linalg.norm(x) else f"it is {distance:.1e} away from it"

    def contains(self, x: Array) -> Array:
        distances = np.linalg.norm(self.normalize(x) - x, axis=(1, 2))
        return distances <= TOLERANCE * np.linalg.norm(x, axis=(1, 2))

    def tangent_bases(self, x: Array) -> Array | None:
        """The eigenvectors that the projection keeps."""
        size = self.rows * self.cols * (1 + self.is_complex)
        if self.dimension == size:
            return None
        projections = np.empty((len(x), size, size))
        for j, unit in enumerate(np.eye(size).view(x.dtype).reshape(size, self.rows, self.cols)):
            images = self._apply("projection", x, np.broadcast_to(unit, x.shape))
            projections[:, j] = images.view(np.float64).reshape(len(x), size)
        return np.ascontiguousarray(np.linalg.eigh(projections)[1][:, :, size - self.dimension :])

    def _retract_given(self, x: Array, v: Array) -> Array:
        return self._apply("retraction", x, v)
