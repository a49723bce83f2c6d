"""Logarithms, quotients and roots of exponentials, without forming the exponentials.

Under such an operation a value is held as mantissa·exp(exponent). A sum takes out its largest exponent. The
result is the same whatever is taken out, so that shift counts as a constant in derivatives.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..evaluation.elementary import NO_EXPONENT
from ..ir import SCALAR, Node, Phase, Shape
from ..ir import algebra as al
from ..ir.matrix_free import is_matrix_free
from .rewriting import (
    Rewriting,
    as_entrywise,
    compact,
    constant_of,
    factors_in,
    fits,
    is_mask,
    offset_of,
    plus,
    varying_terms,
)

_ZERO = al.zero(SCALAR)
# Exponents this close to the largest can share its shift, with room left for powers of their sums.
_ONE_LEVEL = 100.0
# What is left of the logarithms of constants that cancel.
_ROUNDING = 1e-15
# The operations that an exponent can be carried through.
_CARRIERS = frozenset(
    {"add", "mul", "power", "broadcast", "sum", "stack_sum", "matmul", "diag", "diagonal", "trace"}
    | {"take", "collect", "unstack"}
)


class Scaled(NamedTuple):
    """mantissa·exp(exponent). The mantissa has the value's shape; the exponent may be repeated to it."""

    mantissa: Node
    exponent: Node = _ZERO

    def value(self) -> Node:
        return al.mul(self.mantissa, _exp(self.exponent))

    def logarithm(self) -> Node:
        number = constant_of(self.mantissa)
        own = al.constant(math.log(number)) if number and number > 0 else al.apply("log", self.mantissa)
        return al.broadcast(plus(own, _tidied(self.exponent)), self.mantissa.shape)

    def mask(self) -> Node:
        """Where this is zero, the exponent means nothing."""
        return al.mul(
            al.ONE, *(f for f in factors_in(self.mantissa) if is_mask(f) or f.sparse or f.phase == Phase.DATA)
        )


def _is(name: str, node: Node) -> bool:
    return node.op == "map" and node.attr == name


def _is_logarithm(node: Node) -> bool:
    return _is("log", node) or _is("log_of_base", node)


def _softplus(node: Node) -> Node:
    return al.apply("softplus", node)


def _tidied(exponent: Node) -> Node:
    """t − softplus(t) as −softplus(−t), which does not cancel."""
    for c, term in al.terms_of(exponent):
        if _is("softplus", term):
            t = term.args[0]
            other = al.combine([(1, exponent), (-c, term), (c, t), (c, _softplus(al.scale(-1, t)))], t.shape)
            exponent = min(exponent, other, key=lambda node: len(varying_terms(node)))
    return exponent


def _exp(exponent: Node) -> Node:
    terms = varying_terms(exponent := _tidied(exponent))
    rest = offset_of(exponent)
    if abs(rest) < 100 and all(_is("softplus", t) and c.real < 0 and c.real.is_integer() for c, t in terms):
        sigmoids = [al.power(al.apply("sigmoid", al.scale(-1, t.args[0])), -c.real) for c, t in terms]
        return al.scale(math.exp(rest), al.mul(al.ONE, *sigmoids))
    return al.apply("exp", exponent)


def _product(parts: Sequence[Scaled]) -> Scaled:
    return Scaled(al.mul(*(p.mantissa for p in parts)), plus(*(p.exponent for p in parts)))


def _raised(part: Scaled, power: float) -> Scaled:
    number = constant_of(part.mantissa)
    if not number or (number < 0 and not power.is_integer()):
        return Scaled(al.power(part.mantissa, power), al.scale(power, part.exponent))
    signs = al.scale(math.copysign(1, number) ** power, al.ones(part.mantissa.shape))
    return Scaled(signs, al.scale(power, plus(part.exponent, al.constant(math.log(abs(number))))))


def _below(part: Scaled, shift: Node) -> Node:
    """The mantissa that goes with another exponent."""
    return al.mul(part.mantissa, al.exp_below(part.exponent, shift))


def _levelled(part: Scaled, shape: Shape) -> Scaled:
    """With an exponent that is constant along the axes in which `shape` is 1."""
    if fits(part.exponent, shape):
        return part
    shift = al.peak(part.exponent, part.mask(), shape)
    return Scaled(_below(part, shift), shift)


def _summed(part: Scaled, shape: Shape) -> Scaled:
    mantissa, exponent = _levelled(part, shape)
    return Scaled(al.reduce_to(mantissa, shape), exponent)


def _is_dense_data(matrix: Node) -> bool:
    if is_matrix_free(matrix):
        return False
    return matrix.phase == Phase.DATA and not matrix.sparse and matrix.stack is None and 1 not in matrix.shape


def _weighted_sums(weights: Node, column: Scaled) -> Scaled:
    """weights·column, with a shift for each row. With one level for all, the weights stay as they are."""
    top = al.peak(column.exponent, column.mask(), SCALAR)
    is_near = al.indicator(
        plus(column.exponent, al.scale(-1, top)), -_ONE_LEVEL, -NO_EXPONENT, is_inside=True
    )
    levels = al.larger(al.guard(top, is_near, NO_EXPONENT), column.exponent)
    if column.mask() != al.ONE:
        levels = al.guard(levels, column.mask(), NO_EXPONENT)
    shifts = al.peak(al.transpose(levels), weights, (weights.rows, 1))
    return Scaled(
        al.matmul(al.reweighted(weights, al.transpose(levels), shifts), _below(column, levels)), shifts
    )


def _with_constant(number: float, other: Scaled) -> Scaled | None:
    """number + other, if that is a softplus or a sigmoid. These are accurate in both tails."""
    weight, shape = constant_of(other.mantissa), other.mantissa.shape
    if not weight:
        return None
    mantissa, ratio = al.scale(number, al.ones(shape)), math.log(abs(weight)) - math.log(abs(number))
    exponent = _tidied(plus(other.exponent, al.constant(ratio)))
    if (weight > 0) == (number > 0):
        return Scaled(mantissa, _softplus(exponent))
    terms = varying_terms(exponent)
    is_sigmoid = len(terms) == 1 and terms[0][0] == -1 and _is("softplus", terms[0][1])
    if is_sigmoid and abs(offset_of(exponent)) <= _ROUNDING * abs(ratio):
        return Scaled(mantissa, al.scale(-1, _softplus(al.scale(-1, terms[0][1].args[0]))))
    return None


def _added(parts: Sequence[Scaled]) -> Scaled:
    groups: dict[Node, list[Node]] = defaultdict(list)
    for mantissa, exponent in parts:
        groups[_ZERO if exponent.op == "zero" else exponent].append(mantissa)
    parts = [Scaled(al.add(*mantissas), exponent) for exponent, mantissas in groups.items()]
    if len(parts) == 1:
        return parts[0]
    number = constant_of(al.add(*groups[_ZERO])) if len(parts) == 2 and _ZERO in groups else None
    if number and (special := _with_constant(number, next(p for p in parts if p.exponent != _ZERO))):
        return special
    exponents = [
        p.exponent if p.mask() == al.ONE else al.guard(p.exponent, p.mask(), NO_EXPONENT) for p in parts
    ]
    shift = functools.reduce(al.larger, exponents)
    return Scaled(al.add(*(_below(part, shift) for part in parts)), shift)


def _tanh_plus_one(node: Node) -> Node | None:
    """t, if the node is a multiple of 1 + tanh(t)."""
    terms = varying_terms(node) if node.op == "add" and len(node.args) == 2 else []
    if len(terms) == 1 and _is("tanh", terms[0][1]) and abs(node.attr[0]) == abs(node.attr[1]):
        return al.scale(node.attr[0] / node.attr[1], terms[0][1].args[0])
    return None


def _sech_squared(node: Node) -> Node | None:
    """t, if the node is a multiple of 1 − tanh(t)²."""
    terms = varying_terms(node) if node.op == "add" and len(node.args) == 2 and sum(node.attr) == 0 else []
    if len(terms) == 1 and (square := terms[0][1]).op == "power" and square.attr == 2:
        return square.args[0].args[0] if _is("tanh", square.args[0]) else None
    return None


def _saturates(node: Node) -> bool:
    """Whether this is f(c·exp(t)), and has a limit as t grows."""
    if node.op != "map":
        return False
    coefficient, core = al.peel(node.args[0])
    has_limit = node.attr in ("tanh", "arctan", "erf") or (node.attr == "exp" and coefficient.real < 0)
    return has_limit and _is("exp", core)


def _is_formed(matrix: Node) -> bool:
    """Whether its entries are at hand, unlike those of an inverse or of a product of thin factors."""
    if is_matrix_free(matrix):
        return False
    if matrix.op in ("add", "mul") and 1 not in matrix.shape and not matrix.sparse:
        return any(a.shape == matrix.shape and not a.sparse and _is_formed(a) for a in matrix.args)
    return (
        matrix.sparse or 1 in matrix.shape or matrix.op in ("input", "transpose", "literal", "map", "power")
    )


class Exponentials(Rewriting):
    def __init__(self) -> None:
        super().__init__()
        self._scaled: Callable[[Node], Scaled] = functools.cache(self._split)
        self._has_exponent: Callable[[Node], bool] = functools.cache(self._finds_exponent)
        self._grows: Callable[[Node], bool] = functools.cache(self._can_overflow)

    # Where to rewrite

    def rule(self, node: Node) -> Node | None:
        if node.is_complex:
            return None
        if _is_logarithm(node) and self._has_exponent(node.args[0]):
            return self._scaled(node.args[0]).logarithm()
        if _saturates(node):
            # The function is flat long before the cap, which keeps its zero slope from meeting an infinity.
            coefficient, growth = al.peel(node.args[0])
            capped = al.exp_below(self(growth.args[0]), al.constant(-math.log(abs(coefficient))))
            return al.apply(node.attr, al.scale(coefficient / abs(coefficient), capped))
        if node.op == "power" and self._grows(node.args[0]):
            is_smaller = node.attr < 0 or (node.attr < 1 and self._is_positive(node.args[0]))
            return self._scaled(node).value() if is_smaller else None
        if node.op in ("mul", "matmul"):
            growing = {a for a in node.args if self._grows(a)}
            divisors = [a for a in node.args if self._divides(a)]
            if node.op == "matmul":
                return self._scaled(node).value() if growing and divisors else None
            is_outer = all(a.shape != node.shape for a in node.args)
            if growing and not is_outer and (divisors or (len(growing) > 1 and self._is_positive(node))):
                return self._quotient(node, divisors)
        return None

    def _quotient(self, node: Node, divisors: list[Node]) -> Node:
        """Over one common divisor, what underflows beside the largest numerator does not matter."""
        is_common = all(divisor.is_scalar for divisor in divisors)
        return _product(
            [
                self._chain(a.args)
                if is_common and a.op == "matmul" and self._has_exponent(a) and as_entrywise(a) is None
                else self._scaled(a)
                for a in node.args
            ]
        ).value()

    def _finds_exponent(self, node: Node) -> bool:
        if node.is_complex:
            return False
        if node.op in _CARRIERS or _is("abs", node):
            return bool(_tanh_plus_one(node) or _sech_squared(node)) or any(
                map(self._has_exponent, node.args)
            )
        return node.op == "map" and node.attr in ("exp", "cosh", "sinh")

    def _can_overflow(self, node: Node) -> bool:
        """A quotient of exponentials takes care of itself."""
        if not self._has_exponent(node) or (node.op == "power" and node.attr < 0):
            return False
        if node.op in ("mul", "matmul") and any(map(self._divides, node.args)):
            return False
        return (node.op == "map" and node.attr != "abs") or any(map(self._grows, node.args))

    def _divides(self, node: Node) -> bool:
        if node.op == "power":
            return node.attr < 0 and self._grows(node.args[0])
        is_product = node.op in ("mul", "matmul", "broadcast") and not any(map(self._grows, node.args))
        return is_product and any(map(self._divides, node.args))

    def _is_positive(self, node: Node) -> bool:
        """Whether its exponentials only add up. A residual such as exp(t) − y is left as it is."""
        if not self._has_exponent(node) or node.op == "map":
            return True
        is_signed = node.op == "add" and min(node.attr) < 0 < max(node.attr)
        return not is_signed and all(map(self._is_positive, node.args))

    # The mantissa and the exponent of each operation

    def _split(self, node: Node) -> Scaled:
        if not self._has_exponent(node):
            return Scaled(self(node))
        if view := as_entrywise(node):
            return self._scaled(view)
        op, first = node.op, node.args[0]
        if _is("exp", node) and _is_logarithm(first):
            # As in softplus(logsumexp(…)), where the sum may be empty.
            return self._scaled(first.args[0])
        if op == "map" and node.attr != "abs":
            t, ones = self(first), al.ones(node.shape)
            if node.attr == "exp":
                return Scaled(ones, compact(t))
            return Scaled(ones if node.attr == "cosh" else al.apply("tanh", t), al.apply("logcosh", t))
        if angle := _tanh_plus_one(node):
            mantissa = al.scale(2 * offset_of(node), al.ones(node.shape))
            return Scaled(mantissa, al.scale(-1, _softplus(al.scale(-2, self(angle)))))
        if angle := _sech_squared(node):
            mantissa = al.scale(offset_of(node), al.ones(node.shape))
            return Scaled(mantissa, al.scale(-2, al.apply("logcosh", self(angle))))
        if op == "matmul":
            return self._matrix_product(node.args)
        if op == "diag":
            return Scaled(al.diag(self._scaled(first).mantissa), self._scaled(first).exponent)
        parts = [self._scaled(a) for a in node.args]
        mantissa, exponent = parts[0]
        if op == "add":
            return _added([Scaled(al.scale(c, m), e) for c, (m, e) in zip(node.attr, parts, strict=True)])
        if op == "mul":
            return _product(parts)
        if op == "power":
            return _raised(parts[0], node.attr)
        if op == "sum":
            return _summed(parts[0], node.shape)
        if op in ("diagonal", "trace"):
            on_diagonal = Scaled(
                al.diagonal(mantissa), compact(al.diagonal(al.broadcast(exponent, first.shape)))
            )
            return _summed(on_diagonal, node.shape)
        if op == "take":
            return Scaled(al.take(mantissa, node.args[1]), al.take(exponent, node.args[1]))
        if op == "unstack" and not exponent.is_scalar:
            exponent = al.rebuild(node, [al.broadcast(exponent, first.shape)])
        if op == "collect" and exponent.stack is not None:
            shift = al.collect_peak(exponent, parts[0].mask(), node.args[1])
            mantissa, exponent = _below(parts[0], al.take(shift, node.args[1])), shift
        if op == "stack_sum" and exponent.stack is not None:
            shift = al.stack_peak(exponent, parts[0].mask())
            mantissa, exponent = _below(parts[0], shift), shift
        return Scaled(al.rebuild(node, [mantissa, *node.args[1:]]), exponent)

    def _matrix_product(self, chain: Sequence[Node]) -> Scaled:
        """A matrix times a column is a sum along each row, which gets its own shift."""
        if chain[0].rows == 1 and (chain[-1].cols != 1 or not self._has_exponent(chain[-1])):
            mirrored = [al.transpose(factor) for factor in reversed(chain)]
            if chain[-1].cols != 1 or self._has_exponent(chain[0]):
                return Scaled(*map(al.transpose, self._matrix_product(mirrored)))
        if chain[-1].cols != 1 or not all(_is_formed(f) or self._has_exponent(f) for f in chain):
            return self._chain(chain)
        column = self._scaled(chain[-1])
        for matrix in map(self._scaled, reversed(chain[:-1])):
            if matrix.exponent.op == "zero" and column.exponent.is_scalar:
                column = Scaled(al.matmul(matrix.mantissa, column.mantissa), column.exponent)
            elif (
                matrix.exponent.op == "zero"
                and _is_dense_data(matrix.mantissa)
                and column.exponent.stack is None
            ):
                column = _weighted_sums(matrix.mantissa, column)
            else:
                terms = _product([matrix, Scaled(*map(al.transpose, column))])
                column = _summed(terms, (matrix.mantissa.rows, 1))
        return column

    def _chain(self, chain: Sequence[Node]) -> Scaled:
        """One shift for each row of the first factor, each column of the last, and each factor between."""
        shapes: list[Shape] = [(chain[0].rows, 1), *[SCALAR] * (len(chain) - 2), (1, chain[-1].cols)]
        parts = [_levelled(self._scaled(f), shape) for f, shape in zip(chain, shapes, strict=True)]
        return Scaled(al.matmul(*(p.mantissa for p in parts)), plus(*(p.exponent for p in parts)))
