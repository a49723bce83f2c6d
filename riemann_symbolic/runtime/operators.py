"""Turns a large matrix expression in the parameters into an operator on panels, without forming it."""

from __future__ import annotations

from typing import Any

import scipy.sparse as sparse

from ..compiler.evaluation.evaluate import dense, evaluate, extents, matrix_sum
from ..compiler.ir import Node, Phase
from ..compiler.ir import algebra as al
from ..compiler.ir.costs import factors_of
from ..compiler.ir.matrix_free import is_matrix_free
from ..distributed.matrix import SpreadMatrix
from ..linear.operators import Dense, Operator, Product, Solve, Sparse, Sum
from ..linear.panels import Panel
from ..native.spans import WHOLE, Span, span_of
from .binding import OPERATOR_WORK, Binding
from .data import with_kernel_indices


def operator_of(node: Node, binding: Binding) -> tuple[complex, Operator]:
    """A factor, and the operator that it multiplies. Kept apart, they leave the data uncopied."""
    terms: list[tuple[complex, Operator]] = []
    for coefficient, term in al.terms_of(node):
        scalar, chain = factors_of(term)
        factor = coefficient * dense(binding.data(scalar)).item()
        operators: list[Operator] = []
        if sum(part.op != "diag" for part in chain) <= 1 and all(part.sparse for part in chain):
            chain = [al.matmul(*chain)]
        for part in chain:
            own, operator = _factor(part, binding)
            factor, operators = factor * own, [*operators, operator]
        terms.append((factor, operators[0] if len(operators) == 1 else Product(operators)))
    plain = [(c, term.matrix) for c, term in terms if isinstance(term, Sparse)]
    if len(plain) > 1:
        whole = held(matrix_sum([c * matrix for c, matrix in plain], plain[0][1].shape), binding)
        terms = [(1.0, whole), *(pair for pair in terms if not isinstance(pair[1], Sparse))]
    return terms[0] if len(terms) == 1 else (1.0, Sum(terms))


def _factor(node: Node, binding: Binding) -> tuple[complex, Operator]:
    if node.op == "add" and binding.program.derivation.scales.is_large(node):
        return operator_of(node, binding)
    if is_matrix_free(node):
        return 1.0, MatrixFree(node, binding)
    if al.is_inverse(node) and node.args[0].sparse:
        matrix = binding.program.lower(node.args, keep_sparse=True)[0]
        factorization = binding.value(Node("factor", [matrix], node.shape))
        return 1.0, Solve(binding.value(matrix).shape[0], factorization.solve)
    return 1.0, held(binding.data(node), binding, span_of(extents(node, binding.sizes)[1]))


def held(value: Any, binding: Binding, columns: Span = WHOLE) -> Operator:
    if isinstance(value, SpreadMatrix):
        return Sparse(value)
    if sparse.issparse(value):
        return Sparse(with_kernel_indices(value), threaded=not binding.prefers_blas)
    return Dense(value, columns)


class MatrixFree(Operator):
    """One of the user's operators, which may be transposed or conjugated."""

    is_matrix_free = True

    def __init__(self, node: Node, binding: Binding) -> None:
        self._node, self._binding, self.shape = node, binding, extents(node, binding.sizes)
        self._products: dict[tuple[int, bool], tuple[Node, list[Node]]] = {}

    def work(self, width: int) -> float:
        return OPERATOR_WORK * max(self.shape) * width

    def apply(self, x: Panel, out: Panel) -> None:
        binding, key = self._binding, (x.shape[1], x.dtype.kind == "c")
        if key not in self._products:
            panel = al.symbol("panel", (self._node.cols, key[0]), Phase.DIRECTION, is_complex=key[1])
            self._products[key] = panel, binding.program.lower([al.matmul(self._node, panel)])
        panel, product = self._products[key]
        (out[...],) = evaluate(product, binding.known_values() | {panel: x}, binding.sizes)
