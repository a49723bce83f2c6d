"""Sums over indices, turned back into matrix operations.

SymPy writes `(x.T*A*x)[0, 0]` as a double Sum, and people write `Sum(x[i, 0]**4, …)`. A summand is held
as a sum of products of factors, each a scalar, a column or a matrix labelled with its indices; summing
over an index contracts the factors that carry it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ..compiler.ir import Dim, Node
from ..compiler.ir import algebra as al
from ..errors import ExpressionError

_MAX_PRODUCTS = 512


class Factor(NamedTuple):
    node: Node
    indices: tuple[Any, ...] = ()


Product = list[Factor]
Summand = list[Product]


def times(a: Summand, b: Summand) -> Summand:
    if len(a) * len(b) > _MAX_PRODUCTS:
        raise ExpressionError(
            "an indexed sum multiplies out to too many terms; write it with matrix products"
        )
    return [first + second for first in a for second in b]


def indices_of(summands: Sequence[Summand]) -> list[Any]:
    return list(
        dict.fromkeys(i for s in summands for product in s for factor in product for i in factor.indices)
    )


def _oriented(factor: Factor, order: Sequence[Any]) -> Node:
    """The factor with order[0] down its rows and order[1] along its columns."""
    return al.transpose(factor.node) if factor.indices and factor.indices[0] != order[0] else factor.node


def as_matrix(summand: Summand, order: Sequence[Any], counts: Mapping[Any, Dim]) -> Node:
    rows, cols = (*(counts[i] for i in order), 1, 1)[:2]
    ones = al.ones((rows, cols))
    return al.add(*(al.mul(ones, *(_oriented(f, order) for f in product)) for product in summand))


def entrywise(
    operation: Callable[..., Node], summands: Sequence[Summand], counts: Mapping[Any, Dim]
) -> Summand:
    """Apply an entrywise operation to whole summands, which may have two free indices between them."""
    order = indices_of(summands)
    if len(order) > 2:
        raise ExpressionError(
            "a function inside a Sum depends on more than two indices; write it with matrices"
        )
    return [[Factor(operation(*(as_matrix(summand, order, counts) for summand in summands)), tuple(order))]]


def contract(product: Product, indices: Sequence[Any], counts: Mapping[Any, Dim]) -> Product:
    remaining = list(indices)
    while remaining:
        neighbours = {i: {j for f in product if i in f.indices for j in f.indices} - {i} for i in remaining}
        index = min(remaining, key=lambda i: len(neighbours[i]))
        remaining.remove(index)
        carrying = [f for f in product if index in f.indices]
        product = [f for f in product if index not in f.indices] + [_sum_over(index, carrying, counts[index])]
    return product


def _sum_over(index: Any, factors: Product, count: Dim) -> Factor:
    columns = [f.node for f in factors if len(f.indices) == 1]
    by_other: dict[Any, list[Node]] = defaultdict(list)
    for factor in (f for f in factors if len(f.indices) == 2):
        other = factor.indices[factor.indices[0] == index]
        by_other[other].append(_oriented(factor, (other, index)))
    weights = al.mul(al.ones((count, 1)), *columns)
    matrices = [al.mul(*group) for group in by_other.values()]
    if not factors:
        return Factor(al.size(count))
    if not matrices:
        return Factor(al.total(weights))
    if len(matrices) == 1:
        column = (
            al.matmul(matrices[0], weights) if columns else al.reduce_to(matrices[0], (matrices[0].rows, 1))
        )
        return Factor(column, tuple(by_other))
    if len(matrices) == 2:
        return Factor(al.matmul(matrices[0], al.diag(weights), al.transpose(matrices[1])), tuple(by_other))
    raise ExpressionError(
        f"the sum over {index} joins three matrices, which no matrix product can; split it up"
    )
