"""The derivative at a point, as a part that can be assembled and a matrix-free remainder."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from ..compiler.evaluation.evaluate import dense, matrix_sum
from ..compiler.ir import Node
from ..compiler.ir import algebra as al
from ..compiler.ir.printing import Printer, printable
from ..errors import DataError
from .point import Point


class Term(NamedTuple):
    """The field of `target` changes by left @ v @ right when `source` moves by v."""

    target: str
    source: str
    left: Any
    right: np.ndarray


class Split:
    """∇X·v = Π(Σ left·v·right + remainder), with Π the tangent projection. Print it to see the formulas.

    On SPD matrices, v stands for the coordinates P^−½ V P^−½, and likewise wherever the metric is not
    the Frobenius one.
    """

    def __init__(self, point: Point) -> None:
        self._point = point
        self._derivation = point.binding.program.derivation
        self._structure = self._derivation.structure
        self._names = [x.name for x in self._derivation.variables]

    @cached_property
    def terms(self) -> list[Term]:
        """The assemblable terms. Each left factor is a SciPy sparse array, unless the data is dense."""
        terms = []
        for block in self._structure.blocks:
            left, right = self._point.values([block.left, block.right])
            terms.append(
                Term(self._names[block.target], self._names[block.source], left.copy(), dense(right).copy())
            )
        return terms

    def matrix(self, column: int | None = None) -> Any:
        """The assemblable part as one SciPy CSR array, with a block row for each variable.

        For matrix variables, `column` picks the block that maps that column to itself.
        """
        shapes = self._point.layout.shapes
        width = min(cols for _, cols in shapes)
        if (column is None and any(cols > 1 for _, cols in shapes)) or not 0 <= (column or 0) < width:
            raise DataError(f"choose a column from 0 to {width - 1}, as in matrix(column=0), or use .terms")
        j = column or 0
        parts: dict[tuple[str, str], list[Any]] = {(t, s): [] for t in self._names for s in self._names}
        for term in self.terms:
            parts[term.target, term.source].append(sparse.csr_array(term.left) * term.right[j, j])
        for k, node in self._structure.entrywise:
            weights = self._point.values([al.broadcast(node, self._derivation.variables[k].shape)])[0]
            parts[self._names[k], self._names[k]].append(sparse.diags_array(dense(weights)[:, j]))
        rows = {name: shape[0] for name, shape in zip(self._names, shapes, strict=True)}
        grid = [[matrix_sum(parts[t, s], (rows[t], rows[s])) for s in self._names] for t in self._names]
        return sparse.block_array(grid, format="csr")

    def __repr__(self) -> str:
        structure, directions = self._structure, self._derivation.directions
        named: dict[str, Node] = {}
        for k, name in enumerate(self._names):
            assembled = [
                al.matmul(b.left, directions[b.source], b.right) for b in structure.blocks if b.target == k
            ]
            assembled += [al.mul(node, directions[k]) for target, node in structure.entrywise if target == k]
            label, nothing = (
                "" if len(self._names) == 1 else f" for {printable(name)}",
                al.zero(directions[k].shape),
            )
            named[f"assemblable{label}"] = al.add(nothing, *assembled)
            named[f"matrix-free{label}"] = al.add(
                nothing, *(n for target, n in structure.remainder if target == k)
            )
        lines = [f"{left} = {right}" for left, right in Printer().equations(named)]
        return "\n  ".join(["The derivative is the tangent projection of the sum of", *lines])
