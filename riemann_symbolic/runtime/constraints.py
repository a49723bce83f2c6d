"""A model's constraints as one flat vector of entries. Under a sparse mask only the stored ones count."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ..compiler.derive.differentiate import direction_of, forward
from ..compiler.evaluation.evaluate import data_read_by, dense, evaluate, full_shape, require_finite
from ..compiler.ir import Node, Phase, inputs_of, postorder
from ..compiler.ir import algebra as al
from ..compiler.ir.costs import Scales
from ..compiler.lowering.lower import Lowering
from ..compiler.stability import stabilised
from .binding import Worked
from .instance import Instance
from .lagrangian import SENSE, penalties
from .rebinding import still_valid
from .statement import Statement, Variant

Blocks = Sequence[np.ndarray]
Derivative = Callable[[Blocks], np.ndarray]
# By kind, an array for each constraint.
Multipliers = dict[str, list[Any]]
KINDS = ("equalities", "inequalities")


class Formulas:
    """The cost, the constraints and their derivatives, lowered for NumPy. They do not depend on the data."""

    def __init__(self, statement: Statement, variant: Variant) -> None:
        assert statement.cost is not None
        self.variables, self.penalties = statement.variables, penalties(statement)
        lower = Lowering(Scales.infer(self.variables, statement.expressions, variant.wide))
        self.patterns = [lower.pattern(p.constraint) if p.weights.sparse else None for p in self.penalties]

        def entries(nodes: Sequence[Node]) -> list[Node]:
            pairs = zip(self.patterns, nodes, strict=True)
            return [lower(node) if own is None else lower.entries(own, node) for own, node in pairs]

        stable = [stabilised(penalty.constraint) for penalty in self.penalties]
        self.cost, self.values = lower(stabilised(al.real(statement.cost))), entries(stable)
        self.directions = [direction_of(x, "probe") for x in self.variables]
        self.slopes = entries(forward(stable, dict(zip(self.variables, self.directions, strict=True)), True))


class Constraints:
    """It never changes. The vector is complex if any equality is."""

    def __init__(
        self,
        formulas: Formulas,
        values: Mapping[Node, Any],
        sizes: Mapping[str, int],
        bind: Callable[[dict[Node, Any], dict[str, int], Worked | None], Instance],
    ) -> None:
        """`bind` joins the augmented Lagrangian to data."""
        self._formulas, self._values, self._sizes, self._bind = formulas, dict(values), dict(sizes), bind
        roots = [formulas.cost, *formulas.values, *formulas.slopes]
        data = [*filter(None, formulas.patterns), *data_read_by(roots)]
        self._all_sizes = dict(sizes)
        self._known = self._values | dict(
            zip(data, evaluate(data, dict(values), self._all_sizes), strict=True)
        )
        for node in data_read_by(formulas.values):
            require_finite(node, self._known[node])
        self._patterns: list[Any] = [None if own is None else self._known[own] for own in formulas.patterns]
        self._shapes = [
            full_shape(penalty.constraint, sizes) if pattern is None else (pattern.nnz, 1)
            for penalty, pattern in zip(formulas.penalties, self._patterns, strict=True)
        ]
        self.counts = counts = [math.prod(shape) for shape in self._shapes]
        self.parts = [slice(a, b) for a, b in pairwise(accumulate(counts, initial=0))]
        self.is_inequality = np.repeat([p.is_inequality for p in formulas.penalties], counts)
        # For each constraint, the places of the variables in it.
        self.unknowns = [
            [k for k, x in enumerate(formulas.variables) if x in inputs_of([root])]
            for root in formulas.values
        ]
        self.are_affine = all(node.phase != Phase.POINT for node in postorder(formulas.slopes))
        self.dtype = complex if any(p.constraint.is_complex for p in formulas.penalties) else float

    def _at(self, roots: Sequence[Node], x: Blocks) -> dict[Node, Any]:
        known = self._known | dict(zip(self._formulas.variables, x, strict=True))
        evaluate(roots, known, dict(self._all_sizes))
        return known

    def _flat(self, roots: Sequence[Node], known: Mapping[Node, Any]) -> np.ndarray:
        flat = np.empty(len(self.is_inequality), self.dtype)
        for root, part, shape in zip(roots, self.parts, self._shapes, strict=True):
            flat[part].reshape(shape)[...] = dense(known[root])
        return flat

    def cost(self, x: Blocks) -> float:
        return float(self._at([self._formulas.cost], x)[self._formulas.cost].item().real)

    def values(self, x: Blocks) -> np.ndarray:
        return self._flat(self._formulas.values, self._at(self._formulas.values, x))

    def disturbed_values(self, x: Blocks, disturb: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """With each value on the way from x disturbed, as rounding would."""
        formulas = self._formulas
        known = self._known | dict(zip(formulas.variables, map(disturb, x), strict=True))
        evaluate(
            formulas.values,
            known,
            dict(self._all_sizes),
            lambda _, value: disturb(value) if isinstance(value, np.ndarray) else value,
        )
        return self._flat(formulas.values, known)

    def derivative(self, x: Blocks) -> Derivative:
        """The change of each entry when x moves in a direction, which need not be tangent."""
        formulas = self._formulas
        at_point = self._at([node for node in postorder(formulas.slopes) if node.phase == Phase.POINT], x)

        def along(move: Blocks) -> np.ndarray:
            known = at_point | dict(zip(formulas.directions, move, strict=True))
            evaluate(formulas.slopes, known, dict(self._all_sizes))
            return self._flat(formulas.slopes, known)

        return along

    def _spread(self, flat: np.ndarray, k: int, is_complex: bool) -> Any:
        """Constraint k's part, in its shape."""
        entries, pattern = np.array((flat if is_complex else flat.real)[self.parts[k]]), self._patterns[k]
        if pattern is None:
            return entries.reshape(self._shapes[k])
        return sparse.csr_array((entries, pattern.indices.copy(), pattern.indptr.copy()), shape=pattern.shape)

    def subproblem(
        self, sense: float, weights: np.ndarray, shifts: np.ndarray, earlier: Instance | None = None
    ) -> Instance:
        """It shares what an `earlier` one has worked out from the problem's own data."""
        values = self._values | {SENSE: np.full((1, 1), float(sense))}
        for k, penalty in enumerate(self._formulas.penalties):
            values[penalty.weights] = self._spread(weights, k, False)
            values[penalty.shifts] = self._spread(shifts, k, penalty.shifts.is_complex)
        known = None if earlier is None else still_valid(earlier.bindings, values, self._sizes)
        return self._bind(values, dict(self._sizes), known)

    def wrap(self, flat: np.ndarray) -> Multipliers:
        """As users see them: a number for a scalar, and without the last axis for a column."""
        wrapped: Multipliers = {kind: [] for kind in KINDS}
        for k, penalty in enumerate(self._formulas.penalties):
            node = penalty.constraint
            value = self._spread(flat, k, node.is_complex)
            if node.cols == 1:
                value = value[..., 0, 0] if node.is_scalar else value[..., 0]
            wrapped[KINDS[penalty.is_inequality]].append(value.item() if value.ndim == 0 else value)
        return wrapped

    def unwrap(self, multipliers: Multipliers) -> np.ndarray | None:
        """None if they belong to other constraints."""
        flat = np.zeros(len(self.is_inequality), self.dtype)
        own = self.wrap(flat)
        if any(list(map(np.shape, multipliers[kind])) != list(map(np.shape, own[kind])) for kind in KINDS):
            return None
        given = [value for kind in KINDS for value in multipliers[kind]]
        rows = zip(given, self.parts, self._patterns, self._formulas.penalties, strict=True)
        for value, part, pattern, penalty in rows:
            if penalty.weights.declared("symmetric"):
                value = (value + (value.T if value.ndim == 2 else value.swapaxes(1, 2)).conj()) / 2
            is_sampled = pattern is not None and pattern.nnz
            entries = np.ravel(sparse.csr_array(value)[pattern.nonzero()] if is_sampled else dense(value))
            flat[part] = (entries if self.dtype is complex else entries.real)[: part.stop - part.start]
        return flat if np.isfinite(flat).all() else None
