"""What SymPy's functions and our helpers mean in the IR."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import sympy as sp

from ..compiler.ir import Node
from ..compiler.ir import algebra as al
from ..errors import ExpressionError
from .helpers import Softplus

Operation = Callable[..., Node]

# A constant factor up to e to this power leaves an exponential beside it room enough.
_LARGEST_MODEST_EXPONENT = 200


def brief(expression: Any) -> str:
    text = str(expression)
    return text if len(text) <= 80 else text[:77] + "..."


def _column(node: Node) -> Node:
    return node if node.cols == 1 else al.transpose(node)


def _logdet(node: Node) -> Node:
    sign = al.det_sign(node)
    # The logarithm of the sign is NaN for a negative determinant, and otherwise zero.
    return al.log_abs_det(node) if sign == al.ONE else al.add(al.log_abs_det(node), al.apply("log", sign))


def determinant(node: Node) -> Node:
    return node if node.is_scalar else al.mul(al.det_sign(node), al.apply("exp", al.log_abs_det(node)))


ABS_OF_MATRIX = (
    "SymPy garbles sp.Abs of a matrix; write M.applyfunc(sp.Abs) for each entry, sp.Abs(M[0, 0]) for a "
    "1 × 1 product, rs.norm(M) for the length, or rs.sqrtm(...) for a matrix root"
)


def _modulus(node: Node) -> Node:
    if not node.is_scalar:
        raise ExpressionError(ABS_OF_MATRIX)
    return al.apply("abs", node)


def is_garbled_abs(power: Any) -> bool:
    """Whether this is what SymPy makes of Abs(M): the root of M·conj(M), multiplied out."""
    if power.exp != sp.S.Half or power.base.shape == (1, 1):
        return False
    factors = {f for term in sp.Add.make_args(power.base) for f in sp.Mul.make_args(term) if f.is_Matrix}
    return any(isinstance(f, sp.Adjoint) and sp.Transpose(f.arg).doit(deep=False) in factors for f in factors)


def _real(what: str, node: Node) -> Node:
    if node.is_complex:
        raise ExpressionError(f"{what} takes real arguments only; apply it to sp.re(...) or sp.Abs(...)")
    return node


# The compiler keeps the next two from overflowing, as it does when people write them out.


def _softplus(node: Node) -> Node:
    return al.apply("log", al.add(al.ones(node.shape), al.apply("exp", _real("softplus", node))))


def _logsumexp(*nodes: Node) -> Node:
    exponents, *mask = (_real("logsumexp", node) for node in nodes)
    return al.apply("log", al.total(al.mul(al.apply("exp", exponents), *mask)))


def _hinge_power(node: Node, sign: float, exponent: float) -> Node:
    """max(0, t)^q, or min(0, t)^q for the sign −1."""
    step = al.combine([(0.5, al.ones(node.shape)), (0.5 * sign, al.apply("sign", node))], node.shape)
    return al.power(al.mul(node, step), exponent)


def _hinge_rule(base: Any, exponent: Any) -> tuple[Operation, tuple[Any, ...]]:
    is_max, others = isinstance(base, sp.Max), [a for a in base.args if not a.is_zero]
    name = type(base).__name__
    if not (len(base.args) == 2 and len(others) == 1):
        raise ExpressionError(f"{name} is not supported, in {brief(base)}: {_ADVICE[name]}")
    if not (exponent.is_number and exponent.is_real and exponent >= 2):
        raise ExpressionError(
            f"the exponent of {brief(base)} must be a number of at least 2, not {brief(exponent)}: "
            "Newton's method needs second derivatives"
        )
    if not (is_max or float(exponent).is_integer()):
        raise ExpressionError(f"{brief(base)} is negative, so its exponent must be whole; use Max(0, -t)")
    return lambda t: _hinge_power(_real(name, t), 1 if is_max else -1, float(exponent)), (others[0],)


def balanced_factors(product: Any) -> tuple[Any, ...]:
    """SymPy writes exp(600.0 − t) as 3.8e260·exp(−t), where both can leave floating point. This undoes it."""
    numbers = [f for f in product.args if f.is_number and f.is_real and not f.is_zero]
    growth = next((f for f in product.args if isinstance(f, sp.exp) and not f.is_number), None)
    if growth is None or not numbers:
        return product.args
    number = sp.Mul(*numbers)
    if abs(shift := float(sp.log(abs(number).evalf(30)))) < _LARGEST_MODEST_EXPONENT:
        return product.args
    others = list(product.args)
    for factor in (*numbers, growth):
        others.remove(factor)
    return (sp.sign(number), sp.exp(growth.args[0] + shift, evaluate=False), *others)


OPERATIONS: dict[str, Operation] = {
    "Abs": _modulus,
    "inner": al.inner,
    "norm": lambda a: al.power(al.inner(_column(a), _column(a)) if 1 in a.shape else al.inner(a, a), 0.5),
    "sum": al.total,
    "rowsums": lambda a: al.reduce_to(a, (a.rows, 1)),
    "columnsums": lambda a: al.reduce_to(a, (1, a.cols)),
    "logdet": _logdet,
    "logsumexp": _logsumexp,
    "softplus": _softplus,
    "sym": al.sym,
    "column": _column,
    "diag": lambda a: al.diag(_column(a)),
    "diagonal": al.diagonal,
    "logm": partial(al.matrix_function, ("log", 0.0)),
    "expm": partial(al.matrix_function, ("exp", 0.0)),
    "sqrtm": partial(al.matrix_function, ("power", 0.5)),
}


def _reciprocal_of(name: str) -> Operation:
    return lambda a: al.power(al.apply(name, a), -1)


_ELEMENTARY: dict[Any, Operation] = {
    **{
        getattr(sp, name): partial(al.apply, name)
        for name in ["exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "sign"]
    },
    **{
        getattr(sp, "a" + name): partial(al.apply, "arc" + name)
        for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh"]
    },
    **{sp.cot: _reciprocal_of("tan"), sp.sec: _reciprocal_of("cos"), sp.csc: _reciprocal_of("sin")},
    **{sp.coth: _reciprocal_of("tanh"), sp.sech: _reciprocal_of("cosh"), sp.csch: _reciprocal_of("sinh")},
    sp.Abs: partial(al.apply, "abs"),
    Softplus: _softplus,
    sp.re: al.real,
    sp.im: lambda a: al.real(al.scale(-1j, a)),
    sp.conjugate: al.conj,
}

_NOT_SMOOTH = "Newton's method needs a smooth expression; use rs.softplus, rs.logsumexp or Max(0, t)**2"
_ADVICE = {
    **dict.fromkeys(("Max", "Min", "Piecewise", "Heaviside", "floor", "ceiling", "Mod", "frac"), _NOT_SMOOTH),
    **dict.fromkeys(("BlockMatrix", "BlockDiagMatrix"), "give each block its own Variable or Parameter"),
    **dict.fromkeys(
        ("Derivative", "ArrayDerivative"), "state the cost or field itself; derivatives are derived"
    ),
    **dict.fromkeys(("Indexed", "IndexedBase"), "use a Variable or a Parameter, and index it as x[i, 0]"),
    "KroneckerProduct": "write (A ⊗ B)·vec(X) as B*X*A.T, or pass the product as a Parameter",
    "Product": "write exp(Sum(log(...)))",
    "Equality": "for an equation, pass the difference of its sides as field=",
}


def _general_power(base: Node, exponent: Node) -> Node:
    return al.apply("exp", al.mul(exponent, al.apply("log", base)))


def _whole_power(base: Node, exponent: Node) -> Node:
    """The base may be negative, and then gives the sign cos(πe)."""
    if base.is_complex:
        return _general_power(base, exponent)
    angle = al.scale(math.pi / 2, al.sub(al.ones(base.shape), al.apply("sign", base)))
    return al.mul(al.apply("cos", al.mul(angle, exponent)), _general_power(al.apply("abs", base), exponent))


def entrywise_rule(expression: Any) -> tuple[Operation, tuple[Any, ...]]:
    """The operation of a power or an elementary function, and its SymPy arguments."""
    if isinstance(expression, sp.Pow | sp.MatPow | sp.HadamardPower):
        base, exponent = expression.base, expression.exp
        if isinstance(base, sp.Max | sp.Min):
            return _hinge_rule(base, exponent)
        if exponent.is_number and exponent.is_real:
            return partial(al.power, exponent=float(exponent)), (base,)
        return (_whole_power if exponent.is_integer else _general_power), (base, exponent)
    if type(expression) in _ELEMENTARY and len(expression.args) == 1:
        return _ELEMENTARY[type(expression)], expression.args
    kind = type(expression).__name__
    advice = _ADVICE.get(
        kind, "write it with sums, products, powers, elementary functions and the rs helpers"
    )
    raise ExpressionError(f"{kind} is not supported, in {brief(expression)}: {advice}")


def log_of_determinants(expression: Any, translate: Callable[[Any], Node]) -> Node | None:
    """log(c·det(A)^k·…) as a sum of logarithms, since a determinant overflows long before its logarithm."""
    if not expression.has(sp.Determinant):
        return None
    moduli, rest = [], []
    for factor in sp.Mul.make_args(expression.args[0]):
        base, exponent = factor.as_base_exp()
        is_modulus = isinstance(base, sp.Abs)
        inside = base.args[0] if is_modulus else base
        if not (isinstance(inside, sp.Determinant) and exponent.is_number and exponent.is_real):
            # SymPy turns det(2·P) into 2ⁿ·det(P), and 2ⁿ overflows too.
            if factor.is_Rational and factor.is_positive:
                moduli.append(al.constant(math.log(factor.p) - math.log(factor.q)))
            elif (node := translate(factor)).op == "map" and node.attr == "exp" and not node.is_complex:
                moduli.append(node.args[0])
            else:
                rest.append(node)
            continue
        matrix = translate(inside.arg)
        moduli.append(al.scale(float(exponent), al.log_abs_det(matrix)))
        rest.append(al.ONE if is_modulus else al.power(al.det_sign(matrix), float(exponent)))
    if not moduli:
        return None
    others = al.mul(*rest)
    return al.add(*moduli, *([] if others == al.ONE else [al.apply("log", others)]))
