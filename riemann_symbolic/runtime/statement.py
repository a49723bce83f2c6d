"""A problem as IR and as plain data. Nothing from here on needs SymPy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from ..compiler import serialize
from ..compiler.derive.derivation import Derivation
from ..compiler.ir import Dim, Node, Phase, allow_deep_recursion, inputs_of
from ..compiler.ir.costs import SHORT_LIMIT, UNROLLED_SIZE, Scales, item_sizes
from ..manifolds import Manifold, manifold_of
from ..native.spans import span_of


class DerivedSize(NamedTuple):
    """A size such as n − 1 or n/2: a sum of terms (coefficient, [names to multiply]), over a divisor."""

    terms: Sequence[tuple[int, Sequence[str]]]
    divisor: int = 1
    # Whether a remainder is dropped, rather than an error.
    is_rounded: bool = False

    def to_data(self) -> Any:
        terms = [[c, list(factors)] for c, factors in self.terms]
        return (
            terms
            if self.divisor == 1
            else {"terms": terms, "divisor": self.divisor, "rounded": self.is_rounded}
        )

    @classmethod
    def from_data(cls, data: Any) -> DerivedSize:
        data = data if isinstance(data, dict) else {"terms": data, "divisor": 1, "rounded": False}
        if int(data["divisor"]) < 1:
            raise ValueError("a size's divisor is not positive")
        return cls([(int(c), list(f)) for c, f in data["terms"]], int(data["divisor"]), bool(data["rounded"]))


class Variant(NamedTuple):
    """What kernels depend on beside the problem: the column counts that turned out large, the values of the
    sizes that are unrolled, whether the Hessian is that along the retractions, and the split sizes."""

    wide: frozenset[Dim] = frozenset()
    fixed: tuple[tuple[str, int], ...] = ()
    is_pullback: bool = False
    split: frozenset[str] = frozenset()


AS_DECLARED = Variant()


@dataclass(frozen=True)
class Statement:
    name: str
    variables: Sequence[Node]
    manifolds: Sequence[Manifold]
    cost: Node | None
    field: Sequence[Node] | None
    # All that the user wrote, also those that cancel out.
    parameters: Sequence[Node]
    derived_sizes: Mapping[str, DerivedSize]
    # h = 0 and g ≤ 0, entry by entry.
    equalities: Sequence[Node] = ()
    inequalities: Sequence[Node] = ()

    @property
    def constraints(self) -> list[Node]:
        return [*self.equalities, *self.inequalities]

    @property
    def expressions(self) -> list[Node]:
        own = [self.cost] if self.cost is not None else list(self.field or ())
        own += self.constraints
        return own + [node for manifold in self.manifolds for node in manifold.expressions().values()]

    @cached_property
    def _open_sizes(self) -> tuple[frozenset[Dim], list[str]]:
        short = Scales.infer(self.variables, self.expressions).short
        return short, sorted(item_sizes(self.variables, self.expressions))

    def variant(self, sizes: Mapping[str, int]) -> Variant:
        short, of_items = self._open_sizes
        wide = frozenset(d for d in short if sizes.get(str(d), 0) > SHORT_LIMIT)
        fixed = tuple((d, sizes[d]) for d in of_items if sizes[d] <= UNROLLED_SIZE)
        return Variant(wide, fixed, split=frozenset(d for d, size in sizes.items() if span_of(size).is_split))

    def derive(self, variant: Variant = AS_DECLARED) -> Derivation:
        allow_deep_recursion()
        scales = Scales.infer(self.variables, self.expressions, variant.wide, dict(variant.fixed))
        scales = replace(scales, split=variant.split)
        return Derivation(self.variables, self.manifolds, self.cost, self.field, scales, variant.is_pullback)

    def to_data(self) -> dict[str, Any]:
        roots = [*self.variables, *self.parameters, *self.expressions]
        rows, places = serialize.dump(roots)
        row = dict(zip(roots, places, strict=True))
        constraints = {"equalities": self.equalities, "inequalities": self.inequalities}
        return {
            "name": self.name,
            "variables": [
                {
                    "node": row[x],
                    "manifold": type(m.item).__name__,
                    "with": {k: row[e] for k, e in m.expressions().items()},
                }
                for x, m in zip(self.variables, self.manifolds, strict=True)
            ],
            "parameters": [row[p] for p in self.parameters],
            "sizes": {name: size.to_data() for name, size in sorted(self.derived_sizes.items())},
            "cost": None if self.cost is None else row[self.cost],
            "field": None if self.field is None else [row[f] for f in self.field],
            **{kind: [row[node] for node in nodes] for kind, nodes in constraints.items() if nodes},
            "nodes": rows,
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Statement:
        allow_deep_recursion()
        nodes = serialize.restore(data["nodes"])
        variables = [nodes[entry["node"]] for entry in data["variables"]]
        manifolds = [
            manifold_of(entry["manifold"], x, {key: nodes[k] for key, k in entry["with"].items()})
            for x, entry in zip(variables, data["variables"], strict=True)
        ]
        statement = cls(
            str(data["name"]),
            variables,
            manifolds,
            None if data["cost"] is None else nodes[data["cost"]],
            None if data["field"] is None else [nodes[k] for k in data["field"]],
            [nodes[k] for k in data["parameters"]],
            {name: DerivedSize.from_data(size) for name, size in data["sizes"].items()},
            [nodes[k] for k in data.get("equalities", ())],
            [nodes[k] for k in data.get("inequalities", ())],
        )
        used = {node for node in inputs_of(statement.expressions) if node.phase == Phase.DATA}
        shapes = [f.shape for f in statement.field] if statement.field else [x.shape for x in variables]
        fit = all(f.stack in (None, x.stack) for f, x in zip(statement.field or (), variables, strict=False))
        fit = fit and not (statement.constraints and statement.cost is None)
        if not (used <= set(statement.parameters) and fit) or shapes != [x.shape for x in variables]:
            raise ValueError("its expressions do not match its declarations")
        return statement
