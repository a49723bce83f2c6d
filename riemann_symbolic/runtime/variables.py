"""A model's variables: from the arrays and dicts that users see to checked blocks, and back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ..compiler.evaluation.factorization import adjoint
from ..compiler.ir import Node, describe
from ..errors import DataError
from ..manifolds import Grassmann, Manifold
from ..native.spans import ALONE, Ranks
from .data import as_numbers

# An array, or a dict of arrays by variable name.
Ambient = Any
Seed = int | np.random.Generator | None
Retraction = str | Mapping[str, str] | None


class Variables:
    def __init__(self, nodes: Sequence[Node], factors: Sequence[Manifold], ranks: Ranks = ALONE) -> None:
        self.nodes, self.factors = list(nodes), list(factors)
        self.names = [x.name for x in nodes]
        self.ranks = ranks

    def retractions(self, choice: Retraction) -> list[str]:
        """One name serves each variable that has it; a dict chooses by variable."""
        if choice is None:
            return [factor.retractions[0] for factor in self.factors]
        if isinstance(choice, Mapping):
            wanted = self._by_name(choice, "retraction")
        else:
            has_it = [
                name for name, f in zip(self.names, self.factors, strict=True) if choice in f.retractions
            ]
            wanted = dict.fromkeys(has_it or self.names, choice)
        names = [
            wanted.get(name) or f.retractions[0] for name, f in zip(self.names, self.factors, strict=True)
        ]
        for variable, name, factor in zip(self.names, names, self.factors, strict=True):
            if name not in factor.retractions:
                options = ", ".join(map(repr, factor.retractions))
                raise DataError(
                    f"{variable!r}, on {factor}, has no retraction {name!r}; choose from {options}"
                )
        return names

    def _by_name(self, given: Mapping[Any, Any], what: str) -> dict[str, Any]:
        named = {getattr(key, "name", key): value for key, value in given.items()}
        if unknown := [name for name in named if name not in self.names]:
            raise DataError(
                f"{what} names {unknown[0]!r}, but the variables are {', '.join(map(repr, self.names))}"
            )
        return named

    def unwrap(self, value: Ambient, what: str) -> list[np.ndarray]:
        """Checked blocks, 2-D or for a stack 3-D, which may share memory with `value`."""
        if isinstance(value, Mapping):
            named = self._by_name(value, what)
        elif len(self.names) == 1:
            named = {self.names[0]: value}
        else:
            raise DataError(f"{what} must be a dict with the keys {', '.join(map(repr, self.names))}")
        blocks = []
        for name, factor in zip(self.names, self.factors, strict=True):
            if name not in named:
                raise DataError(f"{what} has no entry for the variable {name!r}")
            label, shape = f"{what} for {name!r}", factor.shape
            given = (
                named[name].toarray()
                if sparse.issparse(named[name]) and named[name].shape == shape
                else named[name]
            )
            block = as_numbers(given, label, factor.is_complex, "use complex=True on its manifold")
            if block.shape != shape and (factor.cols != 1 or block.shape != shape[:-1]):
                raise DataError(f"{label} must have shape {describe(shape)}, not {block.shape}")
            blocks.append(block.reshape(shape))
        return blocks

    def on_manifold(self, value: Ambient, what: str) -> list[np.ndarray]:
        blocks = self.unwrap(value, what)
        with np.errstate(all="ignore"):
            for name, factor, block in zip(self.names, self.factors, blocks, strict=True):
                if (reason := factor.violation(block)) is not None:
                    raise DataError(f"{what} for {name!r} is not on the manifold {factor}: {reason}")
        return blocks

    def nearest(self, value: Ambient, what: str) -> list[np.ndarray]:
        """A point that is on the manifold to single precision, put on it to double."""
        blocks = self.on_manifold(value, what)
        return [factor.normalize(block) for factor, block in zip(self.factors, blocks, strict=True)]

    def without_changes_of_basis(self, x: Ambient, u: Ambient) -> Ambient:
        """u less its part X·Ω for each Grassmann variable, which leaves the subspace where it is."""
        rows = zip(self.factors, self.unwrap(x, "the point"), self.unwrap(u, "the vector"), strict=True)
        return self.wrap(
            [
                v - y @ (adjoint(y) @ f.item.times_b(v)) if isinstance(f.item, Grassmann) else v
                for f, y, v in rows
            ]
        )

    def wrap(self, blocks: Sequence[np.ndarray]) -> Ambient:
        arrays = [b[..., 0] if x.cols == 1 else b for x, b in zip(self.nodes, blocks, strict=True)]
        return arrays[0] if len(arrays) == 1 else dict(zip(self.names, arrays, strict=True))
