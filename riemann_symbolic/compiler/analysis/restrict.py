"""Rewrites a cost for X = V·Y, where it sees the tall variable X only through products with data.

XᴴAX becomes Yᴴ·(VᴴAV)·Y and CᴴX becomes (VᴴC)ᴴ·Y. What is left has no long dimension, so it is the same
problem on projected data.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from ..ir import SCALAR, Node, Phase, postorder
from ..ir import algebra as al
from ..ir.costs import Scales, factors_of

# Multiplying out gives up beyond this many terms.
_MOST_TERMS = 64
Chains = list[tuple[Node, list[Node]]]


class Projection(NamedTuple):
    """Vᴴ·data·W, for the bases of the variables with these numbers. Without `right` there is no W."""

    left: int
    data: Node
    right: int | None


class Restriction(NamedTuple):
    # Short variables stay as they are.
    variables: list[Node]
    cost: Node
    # Its parameters: those that change with the bases, and the expressions that give the others.
    projections: dict[Node, Projection]
    constants: dict[Node, Node]


class _Unrestrictable(Exception):
    pass


def restriction_of(cost: Node, variables: Sequence[Node], scales: Scales) -> Restriction | None:
    rewriter = _Rewriter(cost, variables, scales)
    if not rewriter.tall:
        return None
    try:
        cost = rewriter.short(al.real(cost))
    except _Unrestrictable:
        return None
    variables = [rewriter.tall.get(x, x) for x in variables]
    return Restriction(variables, cost, rewriter.projections, rewriter.constants)


class _Rewriter:
    def __init__(self, cost: Node, variables: Sequence[Node], scales: Scales) -> None:
        self._is_short, self._variables = scales.is_short, list(variables)
        nodes = postorder([*variables, cost])
        # Longer than any of the user's names.
        names = [str(name) for node in nodes for name in (*node.shape, node.op == "input" and node.name)]
        self._prefix = "restricted".ljust(max(map(len, names)), "_") + "_"
        self.tall = {
            x: al.symbol(x.name, (f"{self._prefix}rows{k}", x.cols), Phase.POINT, is_complex=x.is_complex)
            for k, x in enumerate(self._variables)
            if not self._is_short(x.rows) and self._is_short(x.cols)
        }
        self.projections: dict[Node, Projection] = {}
        self.constants: dict[Node, Node] = {}
        self._parameters: dict[Projection | Node, Node] = {}
        self._memo: dict[Node, Node] = {}

    def _is_small(self, node: Node) -> bool:
        return all(map(self._is_short, node.shape))

    def short(self, node: Node) -> Node:
        """For a value without a long dimension."""
        if node not in self._memo:
            self._memo[node] = self._rewritten(node)
        return self._memo[node]

    def _rewritten(self, node: Node) -> Node:
        if node.stack is not None or not self._is_small(node):
            raise _Unrestrictable
        if not node.args and (node.op != "input" or node.phase != Phase.DATA) and node.op != "size":
            return node
        if node.phase == Phase.DATA and not (node.op in ("add", "diag") and self._is_small(node.args[0])):
            return self._parameter(node, node.shape, node.is_complex, al.adjoint(node) == node)
        if all(map(self._is_small, node.args)):
            return al.rebuild(node, [self.short(arg) for arg in node.args])
        if node.op == "matmul":
            return al.add(al.zero(node.shape), *(al.mul(s, self._closed(c)) for s, c in self._chains(node)))
        if node.op == "trace":
            return self._trace(node.args[0])
        if node.op == "sum":
            return self._sum(node.args[0], node.shape)
        raise _Unrestrictable

    def _parameter(self, key: Projection | Node, shape: tuple, is_complex: bool, is_hermitian: bool) -> Node:
        if key not in self._parameters:
            flags = ["hermitian" if is_complex else "symmetric"] * (is_hermitian and shape != SCALAR)
            name = f"{self._prefix}{len(self._parameters)}"
            node = self._parameters[key] = al.symbol(name, shape, flags=flags, is_complex=is_complex)
            if isinstance(key, Projection):
                self.projections[node] = key
            else:
                self.constants[node] = key
        return self._parameters[key]

    def _sum(self, entries: Node, shape: tuple) -> Node:
        """The entries must be the products of those of two matrices."""
        if entries.op == "real":
            return al.real(self._sum(entries.args[0], shape))
        if entries.op == "add":
            return al.combine(((c, self._sum(t, shape)) for c, t in al.terms_of(entries)), shape)
        factors = [f for a in (entries.args if entries.op == "mul" else [entries]) for f in _unsquared(a)]
        full = sorted((f for f in factors if f.shape == entries.shape), key=lambda f: f.phase)
        if not full:
            raise _Unrestrictable
        factors.remove(last := full[-1])
        first = al.broadcast(al.mul(*factors), entries.shape) if factors else al.ones(entries.shape)
        if shape[0] != 1:
            return al.diagonal(self.short(al.matmul(first, al.transpose(last))))
        crossed = al.matmul(al.transpose(first), last)
        return self._trace(crossed) if shape == SCALAR else al.transpose(al.diagonal(self.short(crossed)))

    def _trace(self, node: Node) -> Node:
        terms = []
        for scalar, chain in self._chains(node):
            cut = next((k for k, factor in enumerate(chain) if self._is_short(factor.rows)), None)
            if cut is None:
                terms.append(al.mul(scalar, self.short(al.trace(al.matmul(*chain)))))
            else:
                terms.append(al.mul(scalar, al.trace(self._closed(chain[cut:] + chain[:cut]))))
        return al.add(al.zero(SCALAR), *terms)

    def _chains(self, node: Node) -> Chains:
        """A sum of products whose factors are data, small, or a tall variable. The scalars are rewritten."""
        if node.op == "matmul":
            return self._products(al.ONE, node.args)
        if node.phase == Phase.DATA or self._is_small(node) or self._variable_in(node) is not None:
            return [(al.ONE, [node])]
        if node.op == "add":
            return [(al.scale(c, s), chain) for c, t in al.terms_of(node) for s, chain in self._chains(t)]
        scalar, factors = factors_of(node)
        if factors == [node]:
            raise _Unrestrictable
        return self._products(self.short(scalar), factors)

    def _products(self, scalar: Node, factors: Sequence[Node]) -> Chains:
        chains = [(scalar, list[Node]())]
        for factor in factors:
            chains = [(al.mul(s, t), a + b) for (s, a), (t, b) in product(chains, self._chains(factor))]
            if len(chains) > _MOST_TERMS:
                raise _Unrestrictable
        return chains

    def _variable_in(self, node: Node) -> Node | None:
        """If it is a tall variable, or its transpose or conjugate."""
        while node.op in ("transpose", "conj"):
            node = node.args[0]
        return node if node in self.tall else None

    def _closed(self, chain: list[Node]) -> Node:
        """A product that begins and ends in short dimensions."""
        cuts = [k + 1 for k, factor in enumerate(chain) if self._is_short(factor.cols)]
        return al.matmul(*(self._link(chain[a:b]) for a, b in zip([0, *cuts], cuts, strict=False)))

    def _link(self, chain: list[Node]) -> Node:
        """One that has only long dimensions within."""
        left, right = self._variable_in(chain[0]), self._variable_in(chain[-1])
        if left is None and right is None:
            return self.short(al.matmul(*chain))
        numbers = [-1 if x is None else self._variables.index(x) for x in (left, right)]
        middle = chain[1 : None if right is None else -1]
        data = al.matmul(al.identity(chain[0].cols), *middle)
        if left is None or numbers[0] < numbers[1] or (left == right and al.adjoint(data) < data):
            return al.adjoint(self._link([al.adjoint(factor) for factor in reversed(chain)]))
        if chain[0] != al.adjoint(left):
            return al.conj(self._link([al.conj(factor) for factor in chain]))
        is_mixed = right is not None and (chain[-1] != right or right.is_complex != left.is_complex)
        if is_mixed or data.is_complex > left.is_complex:
            raise _Unrestrictable
        ends = [self.tall[x] for x in (left, right) if x is not None]
        key = Projection(numbers[0], data, None if right is None else numbers[1])
        shape = (ends[0].rows, data.cols if right is None else ends[1].rows)
        projected = self._parameter(key, shape, left.is_complex, left == right and al.adjoint(data) == data)
        return al.matmul(al.adjoint(ends[0]), projected, *ends[1:])


def _unsquared(node: Node) -> list[Node]:
    return [node.args[0]] * 2 if node.op == "power" and node.attr == 2 else [node]
