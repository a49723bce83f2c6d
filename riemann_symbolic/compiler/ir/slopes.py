"""The elementary functions that the IR knows, and their slopes."""

from __future__ import annotations

import math
from collections.abc import Callable

from . import algebra as al
from .nodes import Node
from .signs import is_nonnegative


def _one_plus(sign: float, a: Node) -> Node:
    return al.combine([(1.0, al.ones(a.shape)), (sign, al.power(a, 2))], a.shape)


def _entropy_slope(a: Node) -> Node:
    """Where a sum of squares is zero its gradient is too, and that outweighs the logarithm.

    The curvature there may be −∞. That of a tiny argument stands in, and lets a solver find its way off.
    """
    return al.add(al.apply("log", al.guard(a, a, 1e-16) if is_nonnegative(a) else a), al.ones(a.shape))


# The slope of each elementary function, from its argument a and its value f.
SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "exp": lambda a, f: f,
    "log": lambda a, f: al.power(a, -1),
    "sin": lambda a, f: al.apply("cos", a),
    "cos": lambda a, f: al.scale(-1, al.apply("sin", a)),
    "tan": lambda a, f: _one_plus(1, f),
    "sinh": lambda a, f: al.apply("cosh", a),
    "cosh": lambda a, f: al.apply("sinh", a),
    "tanh": lambda a, f: _one_plus(-1, f),
    "arcsin": lambda a, f: al.power(_one_plus(-1, a), -0.5),
    "arccos": lambda a, f: al.scale(-1, al.power(_one_plus(-1, a), -0.5)),
    "arctan": lambda a, f: al.power(_one_plus(1, a), -1),
    "arcsinh": lambda a, f: al.power(_one_plus(1, a), -0.5),
    "arccosh": lambda a, f: al.power(al.apply("sinh", f), -1),
    "arctanh": lambda a, f: al.power(_one_plus(-1, a), -1),
    "erf": lambda a, f: al.scale(2 / math.sqrt(math.pi), al.apply("exp", al.scale(-1, al.power(a, 2)))),
    "abs": lambda a, f: al.apply("sign", a),
    "sign": lambda a, f: al.zero(a.shape),
    "floor": lambda a, f: al.zero(a.shape),
    "softplus": lambda a, f: al.apply("sigmoid", a),
    "sigmoid": lambda a, f: al.mul(f, al.apply("sigmoid", al.scale(-1, a))),
    "logcosh": lambda a, f: al.apply("tanh", a),
    "log_of_base": lambda a, f: al.power(al.guard(a, a, 1.0) if is_nonnegative(a) else a, -1),
    "xlogx": lambda a, f: _entropy_slope(a),
}
