"""A problem as IR and as plain data. Nothing from here on needs SymPy."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..compiler import serialize
from ..compiler.costs import Scales
from ..compiler.derive import Derivation
from ..compiler.ir import Dim, Node, Phase, allow_deep_recursion, inputs_of
from ..manifolds import KINDS, Manifold

# A size such as n − 1: a sum of terms (coefficient, [names to multiply]).
Polynomial = Sequence[tuple[int, Sequence[str]]]


@dataclass(frozen=True)
class Statement:
    name: str
    variables: Sequence[Node]
    manifolds: Sequence[Manifold]
    cost: Node | None
    field: Sequence[Node] | None
    # All that the user wrote, also those that cancel out.
    parameters: Sequence[Node]
    derived_sizes: Mapping[str, Polynomial]

    @property
    def expressions(self) -> list[Node]:
        own = [self.cost] if self.cost is not None else list(self.field or ())
        return own + [node for manifold in self.manifolds for node in manifold.expressions().values()]

    def derive(self, wide: Container[Dim] = (), is_pullback: bool = False) -> Derivation:
        allow_deep_recursion()
        scales = Scales.infer(self.variables, self.expressions, wide)
        return Derivation(self.variables, self.manifolds, self.cost, self.field, scales, is_pullback)

    def to_data(self) -> dict[str, Any]:
        roots = [*self.variables, *self.parameters, *self.expressions]
        rows, places = serialize.dump(roots)
        row = dict(zip(roots, places, strict=True))
        return {
            "name": self.name,
            "variables": [
                {
                    "node": row[x],
                    "manifold": type(m).__name__,
                    "with": {k: row[e] for k, e in m.expressions().items()},
                }
                for x, m in zip(self.variables, self.manifolds, strict=True)
            ],
            "parameters": [row[p] for p in self.parameters],
            "sizes": {
                name: [[c, list(f)] for c, f in terms] for name, terms in sorted(self.derived_sizes.items())
            },
            "cost": None if self.cost is None else row[self.cost],
            "field": None if self.field is None else [row[f] for f in self.field],
            "nodes": rows,
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Statement:
        allow_deep_recursion()
        nodes = serialize.restore(data["nodes"])
        variables = [nodes[entry["node"]] for entry in data["variables"]]
        manifolds = [
            KINDS[entry["manifold"]].restored(x, {key: nodes[k] for key, k in entry["with"].items()})
            for x, entry in zip(variables, data["variables"], strict=True)
        ]
        statement = cls(
            str(data["name"]),
            variables,
            manifolds,
            None if data["cost"] is None else nodes[data["cost"]],
            None if data["field"] is None else [nodes[k] for k in data["field"]],
            [nodes[k] for k in data["parameters"]],
            {name: [(int(c), list(f)) for c, f in terms] for name, terms in data["sizes"].items()},
        )
        used = {node for node in inputs_of(statement.expressions) if node.phase == Phase.DATA}
        shapes = [f.shape for f in statement.field] if statement.field else [x.shape for x in variables]
        if not used <= set(statement.parameters) or shapes != [x.shape for x in variables]:
            raise ValueError("its expressions do not match its declarations")
        return statement
