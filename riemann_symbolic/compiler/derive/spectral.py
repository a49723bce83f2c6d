"""Joins the derivatives of functions of a stack of symmetric matrices M = U·Λ·Uᵀ in their eigenbases.

Each term g(M)·Df(M)[E]·h(M) or g(M)·E·h(M) is U·(T∘(UᵀEU))·Uᵀ for a table T of the eigenvalues. Such terms
then add up in T, and U joins the factors beside it, which leaves four products for each direction.
"""

from __future__ import annotations

from functools import cache

from ..ir import Node, Phase
from ..ir import algebra as al


def in_eigenbases(roots: list[Node]) -> list[Node]:
    @cache
    def visit(node: Node) -> Node:
        if node.phase != Phase.DIRECTION or not node.args:
            return node
        if node.stack is not None and (joined := _joined(node)) is not None:
            node = joined
        args = tuple(map(visit, node.args))
        return node if args == node.args else al.rebuild(node, args)

    return list(map(visit, roots))


def _chain(node: Node) -> tuple[Node, ...]:
    return node.args if node.op == "matmul" else (node,)


def _is_foldable(node: Node) -> bool:
    if node.op != "frechet" or len(node.args) != 2 or node.is_complex:
        return False
    matrix = node.args[0]
    return matrix.stack is not None and matrix.phase != Phase.DIRECTION and al.transpose(matrix) == matrix


def _joined(node: Node) -> Node | None:
    """A sum, with one first derivative and the terms that share its outer factors made one term."""
    terms = list(al.terms_of(node))
    pairs = ((term, f) for _, term in terms for f in _chain(term) if f.phase == Phase.DIRECTION)
    term, derivative = next(((term, f) for term, f in pairs if _is_foldable(f)), (None, None))
    if term is None or derivative is None:
        return None
    (matrix, direction), rows, others, outer = derivative.args, [], [], None
    for coefficient, each in sorted(terms, key=lambda pair: pair[1] != term):
        for core, function in (((derivative,), (derivative.attr,)), (_chain(direction), ())):
            found = _around(_chain(each), core, matrix)
            if found and not coefficient.imag and found[0] == (outer := outer or found[0]):
                rows.append((coefficient.real, found[1], function, found[2]))
                break
        else:
            others.append((coefficient, each))
    if outer is None:
        return None
    basis = Node("eigenvectors", [matrix], matrix.shape)
    turned = al.matmul(al.transpose(basis), direction, basis)
    weighted = al.mul(Node("eigenvalue_table", [matrix], matrix.shape, tuple(sorted(rows))), turned)
    joined = al.matmul(*outer[0], basis, weighted, al.transpose(basis), *outer[1])
    return al.combine([(1.0, joined), *others], node.shape)


def _around(chain: tuple[Node, ...], core: tuple[Node, ...], matrix: Node) -> tuple | None:
    """If the chain holds the core: its outer factors, and the functions of the matrix on either side."""
    first = next((k for k in range(len(chain)) if chain[k : k + len(core)] == core), None)
    if first is None:
        return None
    left, right = list(chain[:first]), list(chain[first + len(core) :])
    functions: tuple[list[al.Function], list[al.Function]] = [], []
    for factors, end, taken in zip((left, right), (-1, 0), functions, strict=True):
        while factors and factors[end].op == "function" and factors[end].args[0] == matrix:
            taken.append(factors.pop(end).attr)
    return (left, right), tuple(sorted(functions[0])), tuple(sorted(functions[1]))
