"""Removable singularities, such as those of sin(u)/u at 0 and of acos(u)² at 1.

Series arithmetic finds them in any function of one expression u. Near one, the Taylor polynomial takes over.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..ir import Node, postorder
from ..ir import algebra as al
from .rewriting import Rewriting, compact, constant_of, factors_in, plus, powers_in
from .series import Expansion, NoSeries, OutsideDomain, Reading

# Where the elementary functions and the powers of u are singular.
_POINTS = (0.0, 1.0, -1.0)
# The polynomial has this many terms. The next few say how far it is exact to rounding.
_TERMS, _TAIL = 12, 4
_NEGLIGIBLE, _WIDEST = 1e-18, 0.25
# A cosine of unit vectors can exceed 1 by this much if they were stored in single precision.
_OVERSHOOT = 1e-6
_ENTRYWISE = ("add", "mul", "power", "map", "broadcast")


class Patch(NamedTuple):
    """From `low` to `high`, the function is Σ coefficients[k]·(u − point)ᵏ."""

    point: float
    low: float
    high: float
    coefficients: tuple[float, ...]


def _is_suspect(node: Node) -> bool:
    if node.op == "power":
        return not (node.attr.is_integer() and node.attr > 0)
    return node.op == "map" and node.attr in ("arcsin", "arccos", "arccosh")


def _is_root(u: Node) -> bool:
    """Whether u is a multiple of a square root, such as a norm."""
    return any(factor.op == "power" and factor.attr == 0.5 for factor in factors_in(u))


def _entrywise_parts(node: Node) -> list[Node]:
    return postorder([node], lambda part: part.args if part.op in _ENTRYWISE else ())


def _radius(taylor: np.ndarray) -> float:
    """Up to which the tail is negligible beside one of the leading terms."""
    leading = np.flatnonzero(taylor[: _TERMS // 2 + 1])
    radii = [
        max(((_NEGLIGIBLE * abs(taylor[j] / taylor[k])) ** (1 / (k - j)) for j in leading), default=0.0)
        for k in range(_TERMS, len(taylor))
        if taylor[k]
    ]
    # The last digits of a power depend on the platform.
    return float(f"{min([_WIDEST, *radii]):.3g}")


def _has_suspect(node: Node) -> bool:
    return any(map(_is_suspect, _entrywise_parts(node)))


def _splits(node: Node, reading: Reading) -> Iterator[tuple[Node, Node]]:
    """A function of u alone in which something may cancel, and the node's other factors or terms."""
    if node.op == "mul":
        factors = reading.factors(node)
        own = [k for k, factor in enumerate(factors) if reading.covers(factor)]
        # One factor may be rough, as in |u|·sin(u)/u.
        for chosen in (own, *([k for k in own if k != rough] for rough in own)):
            if len(chosen) > 1 and _has_suspect(function := al.mul(*(factors[k] for k in chosen))):
                yield (
                    function,
                    al.mul(al.ones(node.shape), *(f for k, f in enumerate(factors) if k not in chosen)),
                )
    elif node.op == "add":
        terms = [(c, t) for c, t in al.terms_of(node) if reading.covers(t) and isinstance(c, float)]
        if sum(_has_suspect(t) for _, t in terms) > 1:
            yield (function := al.combine(terms, node.shape)), al.sub(node, function)
    elif reading.covers(node) and (node.args[0] != reading.u or _is_root(reading.u)):
        yield node, al.zero(node.shape)


class RemovableSingularities(Rewriting):
    def __init__(self) -> None:
        super().__init__()
        self._reading = functools.cache(Reading)
        self._expansion = functools.cache(Expansion)

    def rule(self, node: Node) -> Node | None:
        if node.op not in _ENTRYWISE or not _has_suspect(node):
            return None
        parts = _entrywise_parts(node)
        arguments = [part.args[0] for part in reversed(parts) if part.op in ("map", "power")]
        for u in dict.fromkeys(arguments):
            if u.is_complex or constant_of(u) is not None:
                continue
            reading = self._reading(u)
            for function, rest in _splits(node, reading):
                patches = self._patches(function, reading)
                # A sparse value stays so, unless its missing entries are not zero, as in sin(S)/S.
                if any(not function.sparse or (p.point == 0 and p.coefficients[0]) for p in patches):
                    join = al.mul if node.op == "mul" else al.add
                    return join(self._patched(function, u, patches), self(rest))
        return None

    def _patches(self, function: Node, reading: Reading) -> list[Patch]:
        patches = []
        for point in _POINTS:
            try:
                with np.errstate(all="ignore"):
                    patches.append(self._patch(function, reading, point))
            except NoSeries:
                continue
        return patches

    def _patch(self, function: Node, reading: Reading, point: float) -> Patch:
        sides: dict[float, np.ndarray] = {}
        for side in (-1.0, 1.0):
            try:
                series = self._expansion(reading, point, side)(function)
            except OutsideDomain:
                continue
            orders = range(2 * (_TERMS + _TAIL))
            is_smooth = series.low >= 0 and not any(map(series.coefficient, orders[1::2]))
            is_even = not any(map(series.coefficient, orders[2::4]))
            is_singular = series.is_singular or (point == 0 and is_even and _is_root(reading.u))
            if not (is_singular and is_smooth and series.low + len(series.terms) >= len(orders)):
                raise NoSeries
            sides[side] = np.array([series.coefficient(k) * side ** (k // 2) for k in orders[::2]])
        expansions = list(sides.values())
        if not sides or not np.allclose(expansions[0], expansions[-1], rtol=1e-9, atol=0):
            raise NoSeries
        radius, coefficients = _radius(expansions[0]), expansions[0][:_TERMS]
        # A series cannot see a kink nearby, so it is compared with the function at the ends of its range.
        for side in sides:
            expected = Expansion(reading, point + side * radius, -side)(function).coefficient(0)
            if not radius or not math.isclose(
                np.polyval(coefficients[::-1], side * radius), expected, rel_tol=1e-7
            ):
                raise NoSeries
        below, above = (radius if side in sides else _OVERSHOOT * radius / _WIDEST for side in (-1.0, 1.0))
        return Patch(point, point - below, point + above, tuple(map(float, coefficients)))

    def _patched(self, function: Node, u: Node, patches: list[Patch]) -> Node:
        far, pieces = [], []
        for point, low, high, coefficients in patches:
            near = al.indicator(self(u), low, high, is_inside=True)
            far.append(al.indicator(self(u), low, high, is_inside=False))
            step = plus(u, al.constant(-point))
            if point == 0 and not any(coefficients[1::2]):
                # u may be a norm or an angle, of which only the square is smooth.
                squares = [al.power(b, 2 * e) for b, e in powers_in(factors_in(u)).items()]
                step, coefficients = (
                    al.scale(al.peel(compact(u))[0] ** 2, al.mul(*squares)),
                    coefficients[::2],
                )
            pieces.append(al.mul(near, al.polynomial(al.guard(self(step), near, 0.0), coefficients)))
        return al.broadcast(plus(al.mul(*far, self.inside(function)), *pieces), function.shape)
