"""Turns a large matrix expression in the parameters into an operator on panels, without forming it."""

from __future__ import annotations

from typing import Any

import scipy.sparse as sparse

from ..compiler import algebra as al
from ..compiler.costs import factors_of
from ..compiler.evaluate import dense, matrix_sum
from ..compiler.ir import Node
from ..linear.operators import Dense, Operator, Product, Solve, Sparse, Sum
from .binding import Binding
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
    if al.is_inverse(node) and node.args[0].sparse:
        matrix = binding.program.lower(node.args, keep_sparse=True)[0]
        factorization = binding.value(Node("factor", [matrix], node.shape))
        return 1.0, Solve(binding.value(matrix).shape[0], factorization.solve)
    return 1.0, held(binding.data(node), binding)


def held(value: Any, binding: Binding) -> Operator:
    if sparse.issparse(value):
        return Sparse(with_kernel_indices(value), threaded=not binding.prefers_blas)
    return Dense(value)
