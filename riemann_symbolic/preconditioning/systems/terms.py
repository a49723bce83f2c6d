"""The derivative as terms L·v·R on one variable."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ...compiler.assembly.linear_maps import column_counts, row_counts
from ...compiler.evaluation.evaluate import dense, is_sparse, matrix_sum
from ...compiler.ir import Node
from ...compiler.ir import algebra as al
from ...distributed.matrix import SpreadMatrix
from ...errors import SetupFailed
from ...native.spans import span_of
from ...runtime.point import Point
from ..factors.sylvester import DiagonalSylvester, sylvester_inverse
from ..interface import Inverse, Site
from .bordering import MAX_NORMALS
from .columns import ColumnSystems, Part

# A product of sparse matrices may have this many entries, and this many per entry of its factors.
_ANY_PRODUCT, _PRODUCT_GROWTH = 1e7, 50


def most_in_a_product(entries: float) -> float:
    """Of sparse matrices that have so many entries together."""
    return _ANY_PRODUCT + _PRODUCT_GROWTH * entries


def product_entries(matrices: Sequence[Any]) -> float:
    """Roughly those of their product, or infinity if it fills in: AᵀA is dense if A has one dense row."""
    entries = max((float(matrix.size) for matrix in matrices), default=0.0)
    for a, b in pairwise(matrices):
        if isinstance(a, SpreadMatrix):
            count = a.product_entries(b)
        elif sparse.issparse(a) and sparse.issparse(b):
            count = column_counts(a.tocsr()).astype(float) @ row_counts(b.tocsr())
        else:
            continue
        entries = max(entries, count if count <= most_in_a_product(a.size + b.size) else np.inf)
    return entries


class Terms:
    """Those that map variable k to its own field."""

    def __init__(self, site: Site, k: int) -> None:
        self.site, self.k, layout = site, k, site.layout
        self.derivation = site.binding.program.derivation
        self.structure = self.derivation.structure
        self.blocks = [b for b in self.structure.blocks if b.target == b.source == k]
        if site.manifolds[k].span.is_split:
            self.blocks = [b for b in self.blocks if b.left.sparse]
        self.entrywise = [node for target, node in self.structure.entrywise if target == k]
        self.shape, self._dtype = layout.shapes[k], layout.dtypes[k]

    @property
    def is_empty(self) -> bool:
        return not (self.blocks or self.entrywise)

    @cached_property
    def is_two_sided(self) -> bool:
        """Whether both factors of its terms are full, as on SPD, so that columns cannot be shifted."""
        return self.site.manifolds[self.k].is_two_sided

    @property
    def has_remainder(self) -> bool:
        return any(target == self.k for target, _ in self.structure.remainder)

    @cached_property
    def is_sylvester(self) -> bool:
        """Whether its Newton equation is exactly one that a Sylvester solver solves."""
        k = self.k
        x, v = self.derivation.variables[k], self.derivation.vectors[k]
        is_flat = self.is_two_sided or self.derivation.geometries[k].projection(x, v) == v
        is_coupled = any((b.target == k) != (b.source == k) for b in self.structure.blocks)
        is_whole = not (self.entrywise or is_coupled or self.has_remainder)
        return x.cols != 1 and is_flat and is_whole and (0 < len(self.blocks) <= 2 or self.is_spectral)

    @cached_property
    def is_spectral(self) -> bool:
        """Whether every factor is a function of the variable, whose eigenvectors are known already."""
        x = self.derivation.variables[self.k]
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
                left = self._left(core, point)
                parts.append(Part(left, coefficient * factor * right, block.from_curvature))
        weights = [np.broadcast_to(dense(value), self.shape) for value in point.values(self.entrywise)]
        arrays: list[Any] = [*weights, *(a for part in parts for a in (part.left, part.right))]
        sums = [np.asarray(a.data if is_sparse(a) else a).sum() for a in arrays]
        if not span_of(self.shape[0]).all(np.isfinite(sums)):
            raise SetupFailed("the derivative is not finite")
        is_complex = self._dtype is np.complex128
        entrywise = matrix_sum(weights, self.shape) if weights else None
        return ColumnSystems(parts, entrywise, self.shape, self.derivation.is_self_adjoint, is_complex)

    def _left(self, node: Node, point: Point) -> Any:
        if node.op in ("identity", "diag"):
            column = point.values([al.diagonal(node)])[0]
            return column[:, 0]
        factors = point.values([f for f in node.args if f.op != "diag"]) if node.op == "matmul" else []
        if product_entries(factors) == np.inf:
            raise SetupFailed("a product of its sparse matrices would fill in")
        return point.values([node])[0]

    def normals(self, point: Point) -> tuple[np.ndarray, list[np.ndarray]] | None:
        is_few = math.comb(self.shape[1] + 1, 2) <= MAX_NORMALS
        return self.site.manifolds[self.k].normals(point.blocks[self.k]) if is_few else None

    def sylvester(self, point: Point, definite: bool) -> Inverse:
        if not self.is_spectral:
            values = [
                dense(value) for value in point.values([f for b in self.blocks for f in (b.left, b.right)])
            ]
            return sylvester_inverse(
                list(zip(values[::2], values[1::2], strict=True)), definite, self._dtype is np.complex128
            )
        x = self.derivation.variables[self.k]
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
