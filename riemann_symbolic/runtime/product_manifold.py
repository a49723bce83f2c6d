"""`model.manifold`: the product of the variables' manifolds, on the arrays that users see."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ..compiler.evaluate import dense, evaluate
from ..compiler.ir import Node, describe
from ..errors import DataError
from ..manifolds import Grassmann, Manifold
from .binding import Binding
from .data import as_numbers

# An array, or a dict of arrays by variable name.
Ambient = Any
Seed = int | np.random.Generator | None
Retraction = str | Mapping[str, str] | None


class ProductManifold:
    def __init__(self, binding: Binding, factors: Sequence[Manifold]) -> None:
        self._binding, self._factors = binding, list(factors)
        self._derivation = binding.program.derivation
        self._names = [x.name for x in self._derivation.variables]

    def __repr__(self) -> str:
        return " × ".join(map(repr, self._factors))

    def random_point(self, seed: Seed = None) -> Ambient:
        rng = np.random.default_rng(seed)
        return self._wrap([factor.random_point(rng) for factor in self._factors])

    def random_tangent(self, x: Ambient, seed: Seed = None) -> Ambient:
        """A tangent vector at x, of unit length."""
        # Its own stream: the draws of random_point(seed) would be normal to the manifold.
        rng = seed if isinstance(seed, np.random.Generator) else np.random.default_rng(seed).spawn(1)[0]
        point = self._unwrap(x, "the point")
        coordinates = self._map("project", point, [factor.gaussian(rng) for factor in self._factors])
        length = np.linalg.norm([np.linalg.norm(block) for block in coordinates])
        scale = 1 / length if any(factor.dimension for factor in self._factors) else 0.0
        return self._wrap(self._map("from_coordinates", point, [block * scale for block in coordinates]))

    def project(self, x: Ambient, u: Ambient) -> Ambient:
        """The tangent part of u at x."""
        return self._wrap(self._map("project", self._unwrap(x, "the point"), self._unwrap(u, "the vector")))

    def inner(self, x: Ambient, u: Ambient, v: Ambient) -> float:
        """The metric at x."""
        point = self._unwrap(x, "the point")
        first, second = (self._map("to_coordinates", point, self._unwrap(w, "the tangent")) for w in (u, v))
        return float(sum(np.vdot(a, b).real for a, b in zip(first, second, strict=True)))

    def retract(self, x: Ambient, v: Ambient, retraction: Retraction = None) -> Ambient:
        """The point reached from x along the tangent v."""
        names = self._retractions(retraction)
        with np.errstate(all="ignore"):
            rows = zip(
                self._factors,
                self._unwrap(x, "the point"),
                self._unwrap(v, "the tangent"),
                names,
                strict=True,
            )
            return self._wrap([factor.retract(point, step, name) for factor, point, step, name in rows])

    def _retractions(self, choice: Retraction) -> list[str]:
        """One name serves each variable that has it; a dict chooses by variable."""
        if choice is None:
            return [factor.retractions[0] for factor in self._factors]
        if isinstance(choice, Mapping):
            wanted = self._by_name(choice, "retraction")
        else:
            has_it = [
                name for name, f in zip(self._names, self._factors, strict=True) if choice in f.retractions
            ]
            wanted = dict.fromkeys(has_it or self._names, choice)
        names = [
            wanted.get(name) or f.retractions[0] for name, f in zip(self._names, self._factors, strict=True)
        ]
        for variable, name, factor in zip(self._names, names, self._factors, strict=True):
            if name not in factor.retractions:
                options = ", ".join(map(repr, factor.retractions))
                raise DataError(
                    f"{variable!r}, on {factor}, has no retraction {name!r}; choose from {options}"
                )
        return names

    def _by_name(self, given: Mapping[Any, Any], what: str) -> dict[str, Any]:
        named = {getattr(key, "name", key): value for key, value in given.items()}
        if unknown := [name for name in named if name not in self._names]:
            raise DataError(
                f"{what} names {unknown[0]!r}, but the variables are {', '.join(map(repr, self._names))}"
            )
        return named

    def _unwrap(self, value: Ambient, what: str) -> list[np.ndarray]:
        """Checked 2-D blocks, which may share memory with `value`."""
        if isinstance(value, Mapping):
            named = self._by_name(value, what)
        elif len(self._names) == 1:
            named = {self._names[0]: value}
        else:
            raise DataError(f"{what} must be a dict with the keys {', '.join(map(repr, self._names))}")
        blocks = []
        for name, factor in zip(self._names, self._factors, strict=True):
            if name not in named:
                raise DataError(f"{what} has no entry for the variable {name!r}")
            label, shape = f"{what} for {name!r}", (factor.rows, factor.cols)
            given = (
                named[name].toarray()
                if sparse.issparse(named[name]) and named[name].shape == shape
                else named[name]
            )
            block = as_numbers(given, label, factor.is_complex, "use complex=True on its manifold")
            if block.shape != shape and (factor.cols != 1 or block.shape != shape[:1]):
                raise DataError(f"{label} must have shape {describe(shape)}, not {block.shape}")
            blocks.append(block.reshape(shape))
        return blocks

    def _on_manifold(self, value: Ambient, what: str) -> list[np.ndarray]:
        blocks = self._unwrap(value, what)
        with np.errstate(all="ignore"):
            for name, factor, block in zip(self._names, self._factors, blocks, strict=True):
                if (reason := factor.violation(block)) is not None:
                    raise DataError(f"{what} for {name!r} is not on the manifold {factor}: {reason}")
        return blocks

    def _nearest(self, value: Ambient, what: str) -> list[np.ndarray]:
        """A point that is on the manifold to single precision, put on it to double."""
        blocks = self._on_manifold(value, what)
        return [factor.normalize(block) for factor, block in zip(self._factors, blocks, strict=True)]

    def _without_changes_of_basis(self, x: Ambient, u: Ambient) -> Ambient:
        """u less its part X·Ω for each Grassmann variable, which leaves the subspace where it is."""
        rows = zip(self._factors, self._unwrap(x, "the point"), self._unwrap(u, "the vector"), strict=True)
        return self._wrap(
            [v - y @ (y.conj().T @ f._times_b(v)) if isinstance(f, Grassmann) else v for f, y, v in rows]
        )

    def _wrap(self, blocks: Sequence[np.ndarray]) -> Ambient:
        arrays = [
            b[:, 0] if x.cols == 1 else b for x, b in zip(self._derivation.variables, blocks, strict=True)
        ]
        return arrays[0] if len(arrays) == 1 else dict(zip(self._names, arrays, strict=True))

    @cached_property
    def _formulas(self) -> dict[str, list[Node]]:
        d, program = self._derivation, self._binding.program
        names = ("project", "to_coordinates", "from_coordinates")
        return {name: program.lower(getattr(d, name)(d.vectors)) for name in names}

    def _map(self, name: str, point: Sequence[np.ndarray], vector: Sequence[np.ndarray]) -> list[np.ndarray]:
        d = self._derivation
        values = self._binding.parameters | dict(
            zip([*d.variables, *d.vectors], [*point, *vector], strict=True)
        )
        return [
            np.array(dense(value)) for value in evaluate(self._formulas[name], values, self._binding.sizes)
        ]
