"""SymPy to IR, by node type. SymPy is only notation here: nothing is differentiated or simplified by it."""

from __future__ import annotations

import cmath
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import sympy as sp
from sympy.matrices.expressions.applyfunc import ElementwiseApplyFunction
from sympy.matrices.expressions.diagonal import DiagonalOf
from sympy.matrices.expressions.matexpr import MatrixElement

from ..compiler.ir import Node, Phase, describe
from ..compiler.ir import algebra as al
from ..errors import ExpressionError
from . import deltas, distances, positions, sums
from .context import Context, Range
from .functions import (
    ABS_OF_MATRIX,
    OPERATIONS,
    balanced_factors,
    brief,
    determinant,
    entrywise_rule,
    is_garbled_abs,
    log_of_determinants,
)
from .helpers import MatrixOperation, MatrixSum, ScalarOperation, Strided
from .limits import MAX_FACTORS
from .symbols import Index, StackItem

_SCALAR_TIMES_MATRIX = (
    "A 1 × 1 product is a matrix to SymPy, which garbles (x.T*A*x)*x; write x*(x.T*A*x) or rs.inner(x, A*x)*x"
)


@dataclass
class Translator(Context):
    def __post_init__(self) -> None:
        self._memo: dict[Any, Node] = {}
        self._narrower: dict[tuple[Range, ...], Translator] = {}

    def __call__(self, expression: Any) -> Node:
        if expression not in self._memo:
            self._memo[expression] = self._in_least_level(expression) or self._by_rule(expression)
        return self._memo[expression]

    def _by_rule(self, expression: Any) -> Node:
        rule = next((_RULES[kind] for kind in type(expression).__mro__ if kind in _RULES), None)
        return rule(self, expression) if rule else self._function(expression)

    def _in_least_level(self, expression: Any) -> Node | None:
        """What depends on some of the indices only is computed once for each of their values."""
        symbols = expression.free_symbols if self.level else set()
        level = tuple(own for own in self.level if own.index in symbols)
        if level == self.level or symbols & self.bound.keys():
            return None
        if level not in self._narrower:
            self._narrower[level] = self.within(level=level)
        node = self._narrower[level](expression)
        return al.take(node, self.places_in(level)) if level else node

    def _symbol(self, symbol: Any) -> Node:
        if symbol in self.bound:
            return self.bound[symbol]
        for own in self.level:
            if own.index == symbol:
                return al.add(self.number_in((own,)), positions.computed(self, own.first))
        if symbol in self.ranges:
            raise ExpressionError(
                f"the index {symbol} can select entries, but not be used inside a matrix here"
            )
        return self.scope.scalar(symbol)

    def _function(self, expression: Any) -> Node:
        if expression.is_number:
            return _constant(expression)
        if isinstance(expression, sp.log) and (special := log_of_determinants(expression, self)) is not None:
            return special
        operation, arguments = entrywise_rule(expression)
        nodes = [self(argument) for argument in arguments]
        for argument, node in zip(arguments, nodes, strict=True):
            is_entrywise = isinstance(expression, sp.re | sp.im | sp.conjugate | sp.HadamardPower)
            if argument.is_Matrix and not node.is_scalar and not is_entrywise:
                name = type(expression).__name__
                raise ExpressionError(
                    f"{brief(expression)} is ambiguous for a matrix; write M.applyfunc(sp.{name}) "
                    "for each entry, or rs.expm, rs.logm, rs.sqrtm or rs.norm"
                )
        return operation(*nodes)

    def _add(self, expression: Any) -> Node:
        terms = [self(term) for term in expression.args]
        if self.bound and not expression.is_Matrix:
            terms = [al.broadcast(term, al.joint_shape(terms)) for term in terms]
        total = al.add(*terms)
        # SymPy writes the real part of a matrix as (M + conj(M))/2.
        return al.real(total) if al.conj(total) == total else total

    def _product(self, expression: Any) -> Node:
        factors = [self(factor) for factor in balanced_factors(expression)]
        is_entrywise = isinstance(expression, sp.HadamardProduct) or (self.bound and not expression.is_Matrix)
        if sum(factor.phase != Phase.DATA or not factor.is_scalar for factor in factors) > MAX_FACTORS:
            raise ExpressionError(f"a product has more than the limit of {MAX_FACTORS} factors")
        if is_entrywise:
            if expression.is_Matrix and len({factor.shape for factor in factors}) > 1:
                raise ExpressionError(
                    f"the factors of {brief(expression)} differ in shape; scale with rs.diag(v)"
                )
            return al.mul(*factors)
        chain = [factor for factor in factors if not factor.is_scalar]
        for left, right in zip(chain, chain[1:], strict=False):
            if left.cols != right.rows:
                hint = f". {_SCALAR_TIMES_MATRIX}" if left.cols == 1 or right.rows == 1 else ""
                shapes = f"{describe(left.shape)} by {describe(right.shape)}"
                raise ExpressionError(f"{brief(expression)} multiplies {shapes}{hint}")
        return al.mul(
            al.matmul(*chain) if chain else al.ONE, *(factor for factor in factors if factor.is_scalar)
        )

    def _power(self, expression: Any) -> Node:
        if expression.is_number:
            return _constant(expression)
        if expression.is_Matrix and is_garbled_abs(expression):
            raise ExpressionError(ABS_OF_MATRIX)
        if not expression.base.is_Matrix:
            return self._function(expression)
        base, exponent = self(expression.base), expression.exp
        if base.is_scalar:
            return self._function(expression)
        if base.rows != base.cols:
            raise ExpressionError(
                f"{brief(expression)} is a power of a {describe(base.shape)} matrix, which is not square. "
                f"{_SCALAR_TIMES_MATRIX}. For powers of the entries write sp.HadamardPower"
            )
        if not (exponent.is_number and exponent.is_real):
            return al.matrix_function(
                ("exp", 0.0), al.mul(self(exponent), al.matrix_function(("log", 0.0), base))
            )
        if abs(exponent) > MAX_FACTORS:
            raise ExpressionError(f"the exponent of {brief(expression)} is beyond the limit of {MAX_FACTORS}")
        return al.matrix_power(base, float(exponent))

    def _applied(self, expression: Any) -> Node:
        argument, function = self(expression.expr), expression.function
        if any(part.has(*function.variables) for part in function.expr.atoms(sp.MatrixExpr)):
            raise ExpressionError(
                f"in {brief(expression)}, applyfunc's argument must stay outside any matrix"
            )
        inside = self.within(bound={function.variables[0]: argument})
        return al.broadcast(inside(function.expr), argument.shape)

    def _explicit(self, matrix: Any) -> Node:
        rows, cols = matrix.shape
        numbers = [[_constant_value(e) if e.is_number else 0j for e in row] for row in matrix.tolist()]
        terms = [
            (unit, al.literal(part))
            for unit, part in (
                (1, [[z.real for z in r] for r in numbers]),
                (1j, [[z.imag for z in r] for r in numbers]),
            )
            if any(map(any, part))
        ]
        for (i, j), entry in matrix.todok().items():
            if not entry.is_number:
                terms.append(
                    (1, al.matmul(al.transpose(al.window(1, rows, i)), self(entry), al.window(1, cols, j)))
                )
        return al.combine(terms, (rows, cols))


def _constant_value(number: Any) -> complex:
    try:
        value = complex(number)
    except TypeError:
        value = complex("nan")
    if not cmath.isfinite(value):
        raise ExpressionError(f"the constant {brief(number)} is not a finite double-precision number")
    return value


def _constant(number: Any) -> Node:
    return al.constant(_constant_value(number))


def _on_argument(operation: Callable[[Node], Node]) -> Callable[[Translator, Any], Node]:
    return lambda translate, expression: operation(translate(expression.args[0]))


def _helper(translate: Translator, expression: Any) -> Node:
    return OPERATIONS[expression.operation](*map(translate, expression.args[1:]))


def _filled(make: Callable[..., Node], translate: Translator, expression: Any) -> Node:
    return make(translate.scope.shape(expression))


_RULES: dict[type, Callable[[Translator, Any], Node]] = {
    sp.Symbol: Translator._symbol,
    sp.MatrixSymbol: lambda translate, symbol: translate.scope.matrix(symbol),
    StackItem: positions.stack_item,
    Index: positions.index_value,
    sp.KroneckerDelta: deltas.of_terms,
    positions.Clipped: positions.computed,
    sp.Add: Translator._add,
    sp.Mul: Translator._product,
    sp.HadamardProduct: Translator._product,
    sp.Pow: Translator._power,
    sp.MatPow: Translator._power,
    ElementwiseApplyFunction: Translator._applied,
    sp.MatrixBase: Translator._explicit,
    sp.MatrixSlice: positions.sliced,
    Strided: positions.sliced,
    MatrixSum: sums.closed,
    sp.FunctionMatrix: sums.function_matrix,
    MatrixElement: sums.closed,
    sp.Sum: sums.closed,
    distances.SquaredDistance: distances.translated,
    ScalarOperation: _helper,
    MatrixOperation: _helper,
    sp.Transpose: _on_argument(al.transpose),
    sp.transpose: _on_argument(al.transpose),
    sp.Adjoint: _on_argument(al.adjoint),
    sp.adjoint: _on_argument(al.adjoint),
    sp.Trace: _on_argument(al.trace),
    sp.Determinant: _on_argument(determinant),
    sp.DiagMatrix: _on_argument(OPERATIONS["diag"]),
    sp.DiagonalMatrix: _on_argument(lambda node: al.diag(al.diagonal(node))),
    DiagonalOf: _on_argument(al.diagonal),
    sp.DotProduct: lambda translate, e: al.total(
        al.mul(*(OPERATIONS["column"](translate(a)) for a in e.args))
    ),
    sp.Identity: partial(_filled, lambda shape: al.identity(shape[0])),
    sp.ZeroMatrix: partial(_filled, al.zero),
    sp.OneMatrix: partial(_filled, al.ones),
}
