"""Products in which a zero outweighs an infinity: g·log(g), and slopes of powers and exponentials."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ..ir import Node, Phase
from ..ir import algebra as al
from ..ir.signs import is_nonnegative
from .rewriting import Rewriting, compact, factors_in, powers_in

# Stands in for zero. Small multiples of its reciprocal are still finite.
_TINY = 1e-300


def _floored(node: Node) -> Node:
    return al.guard(node, node, _TINY)


def _equivalent_logarithms(argument: Node) -> Iterator[tuple[float, Node]]:
    """(k, g) with log(argument) = k·log(g). A g that is smooth at its zeros comes first."""
    if argument.op == "map" and argument.attr == "abs":
        yield 0.5, al.power(argument.args[0], 2)
    if argument.op == "power" and argument.attr > 0 and not argument.attr.is_integer():
        yield argument.attr, argument.args[0]
    yield 1.0, argument


def _multiple(node: Node, base: Node) -> float | None:
    """c, if node is c·base."""
    if node.op != "add" or base.op != "add" or node.args != base.args or node.is_complex:
        return 1.0 if node == base else None
    ratio = node.attr[0] / base.attr[0]
    return ratio if al.scale(ratio, base) == node else None


def _empty_lines(g: Node) -> list[Node]:
    """Masks for the entries of a product that a row or a column of zeros in dense data holds at zero."""
    ends = [(g.args[0], (g.rows, 1)), (g.args[-1], (1, g.cols))] if g.op == "matmul" else []
    return [
        al.apply("sign", al.reduce_to(al.apply("abs", data), shape))
        for data, shape in ends
        if data.phase == Phase.DATA and data.op in ("input", "transpose")
        if not (data.sparse or data.has_operator)
    ]


def _times_logarithm(factors: Sequence[Node], g: Node) -> Node | None:
    """The factors times log(g), if they vanish with g."""
    powers, coefficient, rest, is_steeper = powers_in(factors), 1 / al.peel(g)[0], [], False
    for base, exponent in powers_in(factors_in(g)).items():
        if exponent < 0 or base.phase < g.phase or (base.is_scalar and not g.is_scalar):
            rest.append(al.power(base, -exponent))
            continue
        match = next((own for own in powers if _multiple(own, base) is not None), None)
        if match is None or powers[match] < exponent or not (exponent.is_integer() or match == base):
            return None
        coefficient *= (_multiple(match, base) or 1.0) ** exponent
        powers[match] -= exponent
        is_steeper |= powers[match] > 0
        if not powers[match].is_integer():
            rest.append(al.power(_floored(match), powers.pop(match)))
    if powers == powers_in(factors):
        return None
    rest += _empty_lines(g)
    # The slope of g·log(g) is infinite at zero, but that of g²·log(g) is not.
    entropy = al.apply("xlogx", _floored(g) if is_steeper and not is_nonnegative(g) else g)
    return al.scale(coefficient, al.mul(entropy, *rest, *(al.power(b, e) for b, e in powers.items())))


class VanishingExponentials(Rewriting):
    """Where an exponent is −∞, its slopes are kept finite, so that the exponential's zero can cancel them."""

    def rule(self, node: Node) -> Node | None:
        if node.op != "map" or node.attr != "exp" or node.is_complex:
            return None
        coefficient, factors = al.peel(compact(node.args[0]))[0], factors_in(node.args[0])
        varying = [factor for factor in factors if factor.phase != Phase.DATA]
        if len(varying) != 1 or not varying[0].args:
            return None
        core, base = varying[0], varying[0].args[0]
        if core.op == "map" and core.attr == "log":
            # This is baseᵖ, for a p that is data.
            core = al.apply("log_of_base", self(base))
        elif core.op == "power" and core.attr < 0 and coefficient.real < 0 and len(factors) == 1:
            # As in exp(−1/t²). The square of the exponent's slope is then 1e200.
            core = al.power(al.guard(self(base), self(base), 10 ** (100 / (core.attr - 1))), core.attr)
        else:
            return None
        exponent = al.mul(core, *(self(factor) for factor in factors if factor.phase == Phase.DATA))
        return al.apply("exp", al.broadcast(al.scale(coefficient, exponent), node.shape))


class VanishingFactors(Rewriting):
    def rule(self, node: Node) -> Node | None:
        if node.op == "power" and 1 < node.attr < 2 and not (node.sparse or node.is_complex):
            base = node.args[0]
            if base.op != "map" and is_nonnegative(base):
                # As in ‖x‖³: the infinite second slope meets only the base's gradient, which is zero.
                return al.power(_floored(self(base)), node.attr)
        if node.op != "mul":
            return None
        for k, factor in enumerate(node.args):
            # With a sparse g the product is sparse, and it would not stay so.
            if (
                factor.op == "map"
                and factor.attr == "log"
                and not (factor.is_complex or factor.args[0].sparse)
            ):
                for weight, g in _equivalent_logarithms(factor.args[0]):
                    if product := _times_logarithm(node.args[:k] + node.args[k + 1 :], g):
                        return al.broadcast(al.scale(weight, self(product)), node.shape)
        return None
