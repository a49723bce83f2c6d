"""Reads a derivative on stacks as a sum over terms, each of which couples a few items.

Gathers commute with whatever acts on one item, so such maps move inside the terms. A small variable counts as
a stack of one, and a flat matrix that is used row by row as the stack of its rows.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

from ..ir import Dim, Node, Phase, postorder
from ..ir import algebra as al
from ..ir.costs import Scales


class End(NamedTuple):
    """The item of a variable that each term touches. Without places, term t touches item t."""

    variable: int
    places: Node | None


class Coupling(NamedTuple):
    """In each of its `terms`, the target's field changes by `image` when the source moves by `probe`."""

    terms: Dim
    target: End
    source: End
    probe: Node
    image: Node
    from_curvature: bool


class _Irregular(Exception):
    """The derivative has a part that is neither such a sum nor of low rank."""


# By the places that a share is collected to, and its source.
Shares = dict[tuple[Node | None, End], Node]


def _chained(outer: Node | None, inner: Node) -> Node:
    """The places outer[inner[t]]."""
    return inner if outer is None else al.places(al.take(outer.args[0], inner), outer.attr)


def _first_of_one(count: Dim) -> Node:
    return al.places(al.coordinate(count, 1, 1), 1)


def _probe(like: Node, count: Dim | None) -> Node:
    return al.symbol(like.name, like.shape, Phase.DIRECTION, like.attr[2], count, like.is_complex)


def _moved(share: Node, where: Node) -> Node:
    """take(share, where), with the gather pushed down to the probe."""
    new: dict[Node, Node] = {}
    for node in postorder([share], lambda node: node.args if node.phase == Phase.DIRECTION else ()):
        if node.phase != Phase.DIRECTION:
            new[node] = al.take(node, where)
        else:
            new[node] = (
                al.rebuild(node, [new[a] for a in node.args]) if node.args else _probe(node, where.stack)
            )
    return new[share]


class _Reader:
    def __init__(self, directions: Sequence[Node], scales: Scales) -> None:
        self.directions = list(directions)
        self.by_rows = [v.stack is None and not scales.unrolled_shape(v) for v in directions]
        self.shares = cache(self._shares)

    def probe(self, k: int) -> Node:
        v = self.directions[k]
        if self.by_rows[k]:
            return al.symbol(v.name, (1, v.cols), Phase.DIRECTION, v.attr[2], v.rows, v.is_complex)
        return _probe(v, v.stack or 1)

    def rows(self, node: Node) -> Node:
        if node.op in ("add", "zero"):
            return al.combine(((c, self.rows(t)) for c, t in al.terms_of(node)), (1, node.cols))
        is_by_rows = node.op == "restack" and (node.attr, node.args[0].cols) == node.shape
        return node.args[0] if is_by_rows else al.unstack(node)

    def _shares(self, node: Node) -> Shares:
        op = node.op
        if node.phase != Phase.DIRECTION:
            return {}
        if op in ("input", "unstack", "restack"):
            v = node.args[0] if op == "unstack" and node.attr is None else node
            if v not in self.directions or self.by_rows[k := self.directions.index(v)] != (op == "unstack"):
                raise _Irregular
            return {(None, End(k, None)): self.probe(k)}
        if op == "take":
            return self._taken(self.shares(node.args[0]), node.args[1])
        if op == "stack_sum" and node.attr == 1:
            return self.shares(node.args[0])
        if op in ("collect", "stack_sum"):
            where = node.args[1] if op == "collect" else _first_of_one(node.attr)
            return _total(
                ((where if to is None else _chained(where, to), source), share)
                for (to, source), share in self.shares(node.args[0]).items()
            )
        parts = [self.spread(a, node.stack) for a in node.args]

        def argument(k: int, key: tuple[Node | None, End]) -> Node:
            arg = node.args[k]
            if arg.phase == Phase.DIRECTION:
                return parts[k].get(key, al.zero(arg.shape))
            return arg if key[0] is None else al.take(arg, key[0])

        keys = dict.fromkeys(key for part in parts for key in part)
        return {key: al.rebuild(node, [argument(k, key) for k in range(len(parts))]) for key in keys}

    def spread(self, node: Node, count: Dim | None) -> Shares:
        is_repeated = node.stack is None and count not in (None, 1)
        return self._taken(self.shares(node), _first_of_one(count or 1)) if is_repeated else self.shares(node)

    def _taken(self, shares: Shares, where: Node) -> Shares:
        # What passes through one sum over all terms has a low rank, and is left to the Krylov method.
        if where.attr != 1 and any(to is not None for to, _ in shares):
            raise _Irregular
        return _total(
            ((None, End(source.variable, _chained(source.places, where))), _moved(share, where))
            for (to, source), share in shares.items()
            if to is None
        )


def _total(pairs: Iterable[tuple[tuple[Node | None, End], Node]]) -> Shares:
    grouped: dict[tuple[Node | None, End], list[Node]] = defaultdict(list)
    for key, share in pairs:
        grouped[key].append(share)
    return {key: al.add(*shares) for key, shares in grouped.items()}


def couplings_of(
    parts: Sequence[tuple[Node, Node]], directions: Sequence[Node], scales: Scales
) -> list[Coupling] | None:
    """`parts` holds, per variable, the field's own derivative and the manifold's curvature term."""
    reader, found = _Reader(directions, scales), []
    try:
        for k, pair in enumerate(parts):
            for from_curvature, node in enumerate(pair):
                own = reader.probe(k).stack
                shares = reader.spread(reader.rows(node) if reader.by_rows[k] else node, own)
                for (to, source), image in shares.items():
                    if image.op != "zero":
                        count = (own if to is None else to.stack) or 1
                        probe = _probe(reader.probe(source.variable), count)
                        found.append(Coupling(count, End(k, to), source, probe, image, bool(from_curvature)))
    except _Irregular:
        return None
    return found
