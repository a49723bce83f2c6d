"""Truncated Laurent series in h > 0, and the series of an entrywise function of u at u = point ± h².

With the square, the roots at a branch point such as that of acos(u) at 1 are series too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..evaluation.elementary import function_named
from ..ir import Node
from ..ir import algebra as al
from ..ir.slopes import SLOPES
from .rewriting import factors_in, offset_of, powers_in, varying_terms

_LENGTH = 56
# What is left of a sum, as a share of its terms, if they cancel.
_CANCELLED = 1e-13
# The derivatives of these functions come round: (the next function, its sign).
_NEXT = {"exp": ("exp", 1), "sin": ("cos", 1), "cos": ("sin", -1), "sinh": ("cosh", 1), "cosh": ("sinh", 1)}
_RATIOS = {"tan": ("sin", "cos"), "tanh": ("sinh", "cosh")}
_INTEGRALS = ("log", "arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh", "erf")


class NoSeries(Exception):
    """There is a singularity that is neither a pole nor a square root."""


class OutsideDomain(NoSeries):
    """The function has no real value on this side of the point."""


class Series(NamedTuple):
    """Σ terms[k]·h^(low + k), where terms[0] ≠ 0. `is_singular` says that some part of it was."""

    low: int
    terms: np.ndarray
    is_singular: bool = False

    def coefficient(self, order: int) -> float:
        return float(self.terms[order - self.low]) if 0 <= order - self.low < len(self.terms) else 0.0


def _monomial(coefficient: float, order: int = 0) -> Series:
    return Series(order, np.r_[coefficient, np.zeros(_LENGTH - 1)])


def _cleaned(low: int, terms: np.ndarray, sizes: np.ndarray, parts: Sequence[Series]) -> Series:
    terms = np.where(np.abs(terms) > _CANCELLED * sizes, terms, 0.0)
    if not (np.isfinite(sizes).all() and terms.any()):
        raise NoSeries
    first = int(np.flatnonzero(terms)[0])
    return Series(low + first, terms[first:], any(part.is_singular for part in parts))


def _sum(parts: Sequence[Series]) -> Series:
    low, top = min(p.low for p in parts), min(p.low + len(p.terms) for p in parts)
    rows = np.array([np.r_[np.zeros(p.low - low), p.terms][: top - low] for p in parts])
    return _cleaned(low, rows.sum(axis=0), np.abs(rows).sum(axis=0), parts)


def _convolved(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """np.convolve adds up in the order of the processor's BLAS kernel, so modules would differ by machine."""
    orders = np.add.outer(np.arange(len(a)), np.arange(len(b)))
    return np.bincount(orders.ravel(), np.outer(a, b).ravel())


def _product(a: Series, b: Series) -> Series:
    length = min(len(a.terms), len(b.terms))
    terms, sizes = _convolved(a.terms, b.terms), _convolved(np.abs(a.terms), np.abs(b.terms))
    return _cleaned(a.low + b.low, terms[:length], sizes[:length], (a, b))


def _scaled(coefficient: float, a: Series) -> Series:
    return a._replace(terms=coefficient * a.terms)


def _composed(taylor: Sequence[float], change: np.ndarray, a: Series) -> Series:
    """Σ taylor[k]·changeᵏ, for the coefficients of a series that starts with 0."""
    terms, sizes = np.zeros(len(change)), np.zeros(len(change))
    for coefficient in reversed(taylor[: len(change)]):
        terms, sizes = (_convolved(p, q)[: len(change)] for p, q in ((terms, change), (sizes, abs(change))))
        terms[0], sizes[0] = coefficient, abs(coefficient)
    return _cleaned(0, terms, sizes, [a])


def _power(a: Series, exponent: float) -> Series:
    lead, low = a.terms[0], a.low * exponent
    if lead < 0 and not exponent.is_integer():
        raise OutsideDomain
    if not low.is_integer() or abs(low) > _LENGTH:
        raise NoSeries
    counts = np.arange(len(a.terms))
    binomials = np.cumprod(np.r_[1.0, (exponent - counts) / (counts + 1)])
    result = _composed(list(lead**exponent * binomials), np.r_[0.0, a.terms[1:] / lead], a)
    is_singular = a.is_singular or (a.low > 0 and not (exponent.is_integer() and exponent > 0))
    return Series(int(low), result.terms, is_singular)


def _value(name: str, a: Series) -> float:
    if a.low < 0:
        raise NoSeries
    argument = a.coefficient(0)
    value = float(function_named(name)(np.float64(argument)))
    if not math.isfinite(value):
        raise OutsideDomain if math.isnan(value) else NoSeries
    # sin(π) is 0.
    return 0.0 if name in ("sin", "cos") and abs(value) < 1e-15 * abs(argument) else value


def _cyclic(name: str, a: Series) -> Series:
    taylor, factor = [], 1.0
    for order in range(1, _LENGTH + 1):
        taylor.append(factor * _value(name, a))
        name, factor = _NEXT[name][0], factor * _NEXT[name][1] / order
    change = np.r_[np.zeros(a.low), a.terms]
    return _composed(taylor, np.r_[0.0, change[1:]], a)


def _integral(start: float, slope: Series, a: Series) -> Series:
    """start + ∫ slope·da."""
    steps = a.terms * (a.low + np.arange(len(a.terms)))
    integrand = _product(slope, _cleaned(a.low - 1, steps, np.abs(steps), [a]))
    if integrand.low < 0:
        raise NoSeries
    orders = integrand.low + 1 + np.arange(len(integrand.terms))
    result = Series(integrand.low + 1, integrand.terms / orders, integrand.is_singular)
    return _sum([_monomial(start), result]) if start else result


class Reading:
    """Reads expressions as functions of u alone, although sums and products have absorbed its parts."""

    def __init__(self, u: Node) -> None:
        self.u = u
        self._varying, self._offset = varying_terms(u), offset_of(u)
        self._known: dict[Node, bool] = {}

    def terms(self, node: Node) -> tuple[float, list[tuple[float, Node]]]:
        """(k, rest) with node = k·u + Σ c·t over the rest."""
        terms = {t: c.real for c, t in al.terms_of(node)}
        share = terms.get(self._varying[0][1], 0.0) / self._varying[0][0].real
        if not all(math.isclose(terms.get(t, 0.0), share * c.real, rel_tol=1e-15) for c, t in self._varying):
            share = 0.0
        if share:
            terms = {t: c for t, c in terms.items() if all(t != own for _, own in self._varying)}
        offset = [(-share * self._offset, al.ones(node.shape))] * bool(share * self._offset)
        return share, [(c, t) for t, c in terms.items()] + offset

    def factors(self, node: Node) -> list[Node]:
        """Those of a product. If u is a·t, a division by t becomes a times a division by u."""
        core = al.peel(self.u)[1]
        if core.op == "mul":
            own, powers = powers_in(core.args), powers_in(node.args)
            base = max(own, key=lambda base: (powers.get(base, 0) * own[base] < 0, base.phase))
            count = powers.get(base, 0.0) / (own[base] or math.inf)
            if count < 0 and count.is_integer():
                powers |= {b: powers.get(b, 0.0) - count * e for b, e in own.items()}
                return [al.power(core, count), *(al.power(b, e) for b, e in powers.items() if e)]
        return list(node.args)

    def parts(self, node: Node) -> list[Node] | None:
        """What a node is made of beside u, or None if no series can be built from that."""
        if node.is_complex:
            return None
        share, rest = self.terms(node)
        if share or node.op == "add":
            return [t for _, t in rest]
        if node.op == "mul":
            return self.factors(node)
        is_known = node.op == "map" and node.attr in (*_NEXT, *_RATIOS, *_INTEGRALS, "abs")
        return list(node.args) if is_known or node.op in ("power", "broadcast", "one") else None

    def covers(self, node: Node) -> bool:
        if node not in self._known:
            parts = self.parts(node)
            self._known[node] = parts is not None and all(map(self.covers, parts))
        return self._known[node]


class Expansion:
    """The series of the nodes that a reading covers. `side` is 1 or −1."""

    def __init__(self, reading: Reading, point: float, side: float) -> None:
        self.reading = reading
        self._u = _sum([_monomial(point), _monomial(side, 2)]) if point else _monomial(side, 2)
        self._memo: dict[Node, Series] = {}

    def __call__(self, node: Node) -> Series:
        if node not in self._memo:
            self._memo[node] = self._series(node)
        return self._memo[node]

    def _series(self, node: Node) -> Series:
        if not self.reading.covers(node):
            raise NoSeries
        share, rest = self.reading.terms(node)
        if share or node.op == "add":
            return _sum([_scaled(c, self(t)) for c, t in rest] + [_scaled(share, self._u)] * bool(share))
        if node.op in ("mul", "broadcast", "one"):
            result = _monomial(1.0)
            for factor in self.reading.factors(node) if node.op == "mul" else factors_in(node):
                result = _product(result, self(factor))
            return result
        a = self(node.args[0])
        return _power(a, node.attr) if node.op == "power" else self._function(node, a)

    def _function(self, node: Node, a: Series) -> Series:
        name, argument = node.attr, node.args[0]
        if name == "abs":
            return _scaled(math.copysign(1.0, a.terms[0]), a)
        if name in _NEXT:
            return _cyclic(name, a)
        if name in _RATIOS:
            above, below = (_cyclic(part, a) for part in _RATIOS[name])
            return _product(above, _power(below, -1.0))
        start = _value(name, a)
        if name == "arccosh":
            return _integral(start, _power(_sum([_product(a, a), _monomial(-1.0)]), -0.5), a)
        return _integral(start, self(SLOPES[name](argument, node)), a)
