"""The derivative as terms L·v·R on each variable."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ...compiler import algebra as al
from ...compiler.evaluate import dense, matrix_sum
from ...compiler.ir import Node
from ...runtime.point import Point
from ..factors.sylvester import DiagonalSylvester, sylvester_inverse
from ..interface import Inverse, SetupFailed, Site
from .bordering import Border
from .columns import ColumnSystems, Part

_MAX_RANK = 64
_MAX_BORDERED_COLUMNS = 24


class Group:
    """Variables that are preconditioned together: all of them if they are vectors, else each alone."""

    def __init__(self, site: Site, members: Sequence[int]) -> None:
        self.site, self.members, layout = site, list(members), site.layout
        self.derivation = site.binding.program.derivation
        self.structure = self.derivation.structure
        self.blocks = [b for b in self.structure.blocks if b.target in members and b.source in members]
        self.entrywise = [node for k, node in self.structure.entrywise if k in members]
        self.row_counts = [layout.shapes[k][0] for k in members]
        self.shape = (sum(self.row_counts), layout.shapes[members[0]][1])
        self.is_complex = layout.dtypes[members[0]] is np.complex128
        self._span = slice(layout.starts[members[0]], layout.starts[members[-1] + 1])
        self._dtype = layout.dtypes[members[0]]

    @classmethod
    def of(cls, site: Site) -> list[Group]:
        count, variables = len(site.factors), site.binding.program.derivation.variables
        are_alike = all(x.cols == 1 for x in variables) and len(set(site.layout.dtypes)) == 1
        return [cls(site, range(count))] if are_alike else [cls(site, [k]) for k in range(count)]

    def view(self, vector: np.ndarray) -> np.ndarray:
        return vector[self._span].view(self._dtype).reshape(self.shape)

    @property
    def is_empty(self) -> bool:
        return not (self.blocks or self.entrywise)

    @cached_property
    def is_two_sided(self) -> bool:
        """Whether both factors of its terms are full, as on SPD, so that columns cannot be shifted."""
        return not self.site.factors[self.members[0]].has_ambient_metric

    @property
    def has_remainder(self) -> bool:
        return any(target in self.members for target, _ in self.structure.remainder)

    @cached_property
    def is_sylvester(self) -> bool:
        """Whether its Newton equation is exactly one that a Sylvester solver solves."""
        k = self.members[0]
        x, v = self.derivation.variables[k], self.derivation.vectors[k]
        is_flat = self.is_two_sided or self.derivation.geometries[k].projection(x, v) == v
        is_coupled = any((b.target == k) != (b.source == k) for b in self.structure.blocks)
        is_whole = not (self.entrywise or is_coupled or self.has_remainder)
        return x.cols != 1 and is_flat and is_whole and (0 < len(self.blocks) <= 2 or self.is_spectral)

    @cached_property
    def is_spectral(self) -> bool:
        """Whether every factor is a function of the variable, whose eigenvectors are known already."""
        x = self.derivation.variables[self.members[0]]
        return (
            bool(self.blocks)
            and self.is_two_sided
            and all(al.is_function_of(factor, x) for b in self.blocks for factor in (b.left, b.right))
        )

    @cached_property
    def is_dense(self) -> bool:
        return self.is_two_sided or any(not b.left.sparse for b in self.blocks)

    def systems(self, point: Point) -> ColumnSystems:
        parts = []
        for block in self.blocks:
            for coefficient, term in al.terms_of(block.left):
                # Scalars go into the small factor, so that the data is used as it is, without a copy.
                scalar, core = al.split_scalars(term)
                factor, right = map(dense, point.values([scalar, block.right]))
                left = self._placed(self._left(core, point), block.target, block.source)
                parts.append(Part(left, coefficient * factor * right, block.from_curvature))
        weights = [np.broadcast_to(dense(value), self.shape) for value in point.values(self.entrywise)]
        arrays: list[Any] = [*weights, *(a for part in parts for a in (part.left, part.right))]
        if not all(np.isfinite(np.asarray(a.data if sparse.issparse(a) else a).sum()) for a in arrays):
            raise SetupFailed("the derivative is not finite")
        entrywise = matrix_sum(weights, self.shape) if weights else None
        return ColumnSystems(parts, entrywise, self.shape, self.derivation.is_self_adjoint)

    def _left(self, node: Node, point: Point) -> Any:
        if node.op in ("identity", "diag"):
            column = point.values([al.diagonal(node)])[0]
            return column[:, 0]
        factors = point.values([f for f in node.args if f.op != "diag"]) if node.op == "matmul" else []
        for a, b in zip(factors, factors[1:], strict=False):
            # AᵀA is dense if A has one dense row.
            if sparse.issparse(a) and sparse.issparse(b):
                count = np.diff(a.tocsc().indptr).astype(float) @ np.diff(b.tocsr().indptr)
                if count > 1e7 + 50 * (a.nnz + b.nnz):
                    raise SetupFailed("a product of its sparse matrices would fill in")
        return point.values([node])[0]

    def _placed(self, matrix: Any, target: int, source: int) -> Any:
        if len(self.members) == 1:
            return matrix
        if matrix.ndim == 1 and target == source:
            return self._tall(matrix[:, None], target)[:, 0]
        grid = [[sparse.csr_array((rows, cols)) for cols in self.row_counts] for rows in self.row_counts]
        grid[target][source] = sparse.csr_array(sparse.diags_array(matrix) if matrix.ndim == 1 else matrix)
        return sparse.block_array(grid, format="csr")

    def _tall(self, block: np.ndarray, member: int) -> np.ndarray:
        before = sum(self.row_counts[: self.members.index(member)])
        return np.pad(block, ((before, self.shape[0] - before - len(block)), (0, 0)))

    def border(self, point: Point) -> Border:
        columns, rows, normals = ([np.zeros((self.shape[0], 0))] for _ in range(3))
        for term in self.structure.low_rank:
            left, *right = map(dense, point.values([term.columns, *term.rows]))
            if sum(block.shape[1] for block in (*columns, left)) <= _MAX_RANK:
                columns.append(self._tall(left, term.target))
                rows.append(np.vstack(right))
        for k in self.members:
            if (found := self.site.factors[k].normals(point.blocks[k])) is not None:
                normals += [self._tall(found[0] @ multiplier, k) for multiplier in found[1]]
        return Border(np.hstack(columns), np.hstack(rows), np.hstack(normals))

    def normals(self, point: Point) -> tuple[np.ndarray, list[np.ndarray]] | None:
        k = self.members[0]
        return (
            self.site.factors[k].normals(point.blocks[k]) if self.shape[1] <= _MAX_BORDERED_COLUMNS else None
        )

    def sylvester(self, point: Point, definite: bool) -> Inverse:
        if not self.is_spectral:
            values = [
                dense(value) for value in point.values([f for b in self.blocks for f in (b.left, b.right)])
            ]
            return sylvester_inverse(
                list(zip(values[::2], values[1::2], strict=True)), definite, self.is_complex
            )
        x = self.derivation.variables[self.members[0]]
        eigenvalues, basis = point.factorization(x).spectrum
        on_spectrum = _spectral_evaluator(x, eigenvalues, point)
        table = sum(
            (np.outer(on_spectrum(b.left), on_spectrum(b.right)) for b in self.blocks), np.zeros((1, 1))
        )
        return DiagonalSylvester(basis, basis, table, definite)


def _spectral_evaluator(x: Node, eigenvalues: np.ndarray, point: Point) -> Callable[[Node], np.ndarray]:
    """The eigenvalues of a function of x."""

    def value(node: Node) -> np.ndarray:
        if node.is_scalar:
            return point.values([node])[0].ravel()
        if node == x or node.op == "identity":
            return eigenvalues if node == x else np.ones_like(eigenvalues)
        if node.op == "add":
            return np.sum([c * value(term) for c, term in al.terms_of(node)], axis=0)
        if node.op == "function":
            name, exponent = node.attr
            return (
                value(node.args[0]) ** exponent if name == "power" else getattr(np, name)(value(node.args[0]))
            )
        return np.prod(np.broadcast_arrays(*map(value, node.args)), axis=0)

    return value
