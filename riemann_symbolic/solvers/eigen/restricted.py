"""The cost on a few columns for each tall variable: the same problem, with its data projected."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ...compiler.analysis.restrict import Projection, Restriction
from ...compiler.evaluation.evaluate import dense
from ...compiler.evaluation.factorization import adjoint
from ...compiler.ir import Node
from ...compiler.program import Program
from ...linear.basis import Basis, Breakdown
from ...linear.panels import Panel, Panels
from ...linear.ritz import cholesky, lower_solve
from ...manifolds import Manifold
from ...native.spans import total_of
from ...runtime.instance import Instance
from ...runtime.model import CompiledProblem, Model, instance_of
from ...runtime.operators import held, operator_of
from ...runtime.statement import Statement
from ..state import State

Array = np.ndarray
_problems: WeakKeyDictionary[Program, CompiledProblem] = WeakKeyDictionary()


def _problem(program: Program, restriction: Restriction) -> CompiledProblem:
    if program not in _problems:
        manifolds = []
        for x, y, own in zip(
            program.derivation.variables, restriction.variables, program.derivation.geometries, strict=True
        ):
            assert isinstance(own, Manifold)
            # In a basis that is orthonormal in B, no B is left.
            manifolds.append(own if x == y else own.restored(y, {}))
        parameters = [*restriction.projections, *restriction.constants]
        statement = Statement(
            "restricted", restriction.variables, manifolds, restriction.cost, None, parameters, {}
        )
        _problems[program] = CompiledProblem(statement)
    return _problems[program]


class Restricted:
    def __init__(self, state: State, restriction: Restriction) -> None:
        self.state, self._restriction, binding = state, restriction, state.binding
        self._problem = _problem(binding.program, restriction)
        self.bases: dict[int, Basis] = {}
        for k, (x, factor) in enumerate(zip(state.variables.nodes, state.manifolds, strict=True)):
            if x != restriction.variables[k]:
                panels = Panels(factor.rows, state.layout.dtypes[k], not binding.prefers_blas)
                mass = None if factor.B is None else held(factor.B, binding)
                self.bases[k] = Basis(panels, factor.cols, [mass], state.rng)
        self._constants = {node: dense(binding.data(data)) for node, data in restriction.constants.items()}
        self._images = {node: self._imaging(p) for node, p in restriction.projections.items()}
        # From each basis to an orthonormal one.
        self._changes: dict[int, Array] = {}

    def _imaging(self, projection: Projection) -> Callable[[], Array]:
        basis, binding = self.bases[projection.left], self.state.binding
        if projection.right is None:
            fixed: Panel = np.ascontiguousarray(dense(binding.data(projection.data)), basis.panels.dtype)
            return lambda: basis.panels.gram(basis.vectors, [fixed])
        (factor, operator), source = operator_of(projection.data, binding), self.bases[projection.right]
        image = basis.panels.new(source.width)

        def project() -> Array:
            blocks = []
            for panel in source.vectors:
                operator.apply(panel, image)
                blocks.append(basis.panels.gram(basis.vectors, [image]))
            return factor * np.hstack(blocks)

        return project

    def on(
        self, point: Sequence[Array], directions: Sequence[Sequence[Array]]
    ) -> tuple[Instance, list[Array]]:
        """The problem on the span of these, and the point in it. Raises Breakdown."""
        start, sizes = list(point), {name: total_of(size) for name, size in self.state.binding.sizes.items()}
        for k, basis in self.bases.items():
            basis.clear()
            (panel := basis.take())[...] = point[k]
            basis.append(panel)
            for blocks in directions:
                (panel := basis.take())[...] = blocks[k]
                basis.extend(panel)
            if (factor := cholesky(basis.projections[0])) is None:
                raise Breakdown
            self._changes[k] = lower_solve(factor, np.eye(basis.size), adjoint=True)
            start[k] = adjoint(factor)[:, : basis.width]
            sizes[str(self._restriction.variables[k].rows)] = basis.size
        self.state.trial.products += 1 + len(directions)
        values: dict[Node, Any] = dict(self._constants)
        for node, (left, _, right) in self._restriction.projections.items():
            value = adjoint(self._changes[left]) @ self._images[node]()
            value = value if right is None else value @ self._changes[right]
            is_hermitian = node.declared("symmetric") or node.declared("hermitian")
            values[node] = (value + adjoint(value)) / 2 if is_hermitian else value
        return instance_of(Model(self._problem, values, sizes)), start

    def lift(self, small: Sequence[Array], out: Sequence[Array]) -> None:
        for k, (y, target) in enumerate(zip(small, out, strict=True)):
            if (basis := self.bases.get(k)) is None:
                target[...] = y
            else:
                basis.panels.combine(basis.vectors, self._changes[k] @ y, [target])
                target[...] = self.state.manifolds[k].normalize(target)
