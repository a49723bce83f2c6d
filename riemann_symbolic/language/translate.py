"""SymPy to IR, by node type. SymPy is only notation here: nothing is differentiated or simplified by it."""

from __future__ import annotations

import cmath
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import sympy as sp
from sympy.matrices.expressions.applyfunc import ElementwiseApplyFunction
from sympy.matrices.expressions.diagonal import DiagonalOf
from sympy.matrices.expressions.matexpr import MatrixElement

from ..compiler import algebra as al
from ..compiler.ir import Dim, Node, Phase, describe
from ..errors import ExpressionError
from . import indices
from .functions import ABS_OF_MATRIX, OPERATIONS, determinant, entrywise_rule, is_garbled_abs, log_of_determinants
from .helpers import MatrixOperation, ScalarOperation
from .indices import Factor, Summand
from .limits import MAX_FACTORS
from .scope import Scope
from .symbols import StackItem

_SCALAR_TIMES_MATRIX = (
    "A 1 × 1 product is a matrix to SymPy, which garbles (x.T*A*x)*x; write x*(x.T*A*x) or rs.inner(x, A*x)*x"
)


def brief(expression: Any) -> str:
    text = str(expression)
    return text if len(text) <= 80 else text[:77] + "..."


class Translator:
    """`bound` gives the meaning of an applyfunc's argument; `ranges` the (first, count) of each Sum index."""

    def __init__(
        self,
        scope: Scope,
        bound: Mapping[Any, Node] | None = None,
        ranges: Mapping[Any, tuple[Any, Dim]] | None = None,
        stack_index: Any = None,
    ) -> None:
        self.scope, self.bound, self.ranges, self.stack_index = scope, bound or {}, ranges or {}, stack_index
        self._memo: dict[Any, Node] = {}

    def __call__(self, expression: Any) -> Node:
        if expression not in self._memo:
            rule = next((_RULES[kind] for kind in type(expression).__mro__ if kind in _RULES), None)
            self._memo[expression] = rule(self, expression) if rule else self._function(expression)
        return self._memo[expression]

    def _symbol(self, symbol: Any) -> Node:
        if symbol in self.bound:
            return self.bound[symbol]
        if symbol == self.stack_index or symbol in self.ranges:
            raise ExpressionError(
                f"the index {symbol} can select entries, but not be used inside a matrix here"
            )
        return self.scope.scalar(symbol)

    def _matrix_symbol(self, symbol: Any) -> Node:
        if isinstance(symbol, StackItem) and symbol.count_and_index[1] != self.stack_index:
            index = symbol.count_and_index[1]
            raise ExpressionError(
                f"{symbol} must stand inside one sp.Sum over {index}; such sums cannot be nested"
            )
        return self.scope.matrix(symbol)

    def _function(self, expression: Any) -> Node:
        if expression.is_number:
            return _constant(expression)
        if isinstance(expression, sp.log) and (special := log_of_determinants(expression, self)) is not None:
            return special
        operation, arguments = entrywise_rule(expression, brief(expression))
        nodes = [self(argument) for argument in arguments]
        for argument, node in zip(arguments, nodes, strict=True):
            is_entrywise = isinstance(expression, sp.re | sp.im | sp.conjugate | sp.HadamardPower)
            if argument.is_Matrix and not node.is_scalar and not is_entrywise:
                name = type(expression).__name__
                raise ExpressionError(
                    f"{brief(expression)} is ambiguous for a matrix; write M.applyfunc(sp.{name}) for each entry, "
                    "or rs.expm, rs.logm, rs.sqrtm or rs.norm"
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
        factors = [self(factor) for factor in expression.args]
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
        base, exponent = self(expression.base), expression.exp
        if base.is_scalar or not expression.base.is_Matrix:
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
        inside = Translator(
            self.scope, {**self.bound, function.variables[0]: argument}, self.ranges, self.stack_index
        )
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

    def _window(self, first: Any, count: Dim, total: Any) -> Node:
        """Picks `count` rows from row `first`, which counts from the start or from the end."""
        for offset, from_end in ((sp.expand(first), False), (sp.expand(first - total), True)):
            if offset.is_Integer:
                return al.window(
                    count, self.scope.dim(total), int(offset), from_end or offset < 0 and count == 1
                )
        raise ExpressionError(
            f"the index {first} must be an integer, {total} minus one, or a Sum index plus one"
        )

    def _slice(self, expression: Any) -> Node:
        windows = []
        for (first, stop, step), total in zip(
            (expression.rowslice, expression.colslice), expression.parent.shape, strict=True
        ):
            if step != 1:
                raise ExpressionError(
                    f"{brief(expression)} has a step; multiply by a sparse Parameter instead"
                )
            windows.append(self._window(first, self.scope.dim(stop - first), total))
        return al.matmul(windows[0], self(expression.parent), al.transpose(windows[1]))

    # Indices

    def _closed(self, expression: Any) -> Node:
        """An element or a Sum that has no free index."""
        if isinstance(expression, sp.Sum) and self._stack_count(expression) is not None:
            return self._stack_sum(expression)
        summand = (
            self._element(expression) if isinstance(expression, MatrixElement) else self._sum(expression)
        )
        if indices.indices_of([summand]):
            raise ExpressionError(f"{brief(expression)} depends on a Sum index inside a matrix expression")
        return indices.entrywise(lambda node: node, [summand], {})[0][0].node

    def _stack_count(self, expression: Any) -> Any:
        items = (item.count_and_index for item in expression.function.atoms(StackItem))
        return next((count for count, index in items if index == expression.limits[-1][0]), None)

    def _stack_sum(self, expression: Any) -> Node:
        *inner, (index, first, last) = expression.limits
        counts = {
            i.count_and_index[0]
            for i in expression.function.atoms(StackItem)
            if i.count_and_index[1] == index
        }
        if (
            first != 0
            or any(sp.expand(last + 1 - count) != 0 for count in counts)
            or self.stack_index is not None
        ):
            raise ExpressionError(
                f"a Sum over a stack must run over all of it, ({index}, 0, count - 1), unnested"
            )
        body = sp.Sum(expression.function, *inner) if inner else expression.function
        return al.stack_sum(
            Translator(self.scope, self.bound, self.ranges, index)(body), self.scope.dim(last + 1)
        )

    def _sum(self, expression: Any) -> Summand:
        ranges = dict(self.ranges)
        for index, first, last in expression.limits:
            if (first.free_symbols | last.free_symbols) & {*ranges, *expression.variables} or index in ranges:
                raise ExpressionError(
                    f"the limits of {index} depend on another index; use a sparse mask instead"
                )
            ranges[index] = (first, self.scope.dim(last - first + 1))
        inside = Translator(self.scope, self.bound, ranges, self.stack_index)
        counts = {index: count for index, (_, count) in ranges.items()}
        return [
            indices.contract(p, expression.variables, counts) for p in inside._summand(expression.function)
        ]

    def _summand(self, expression: Any) -> Summand:
        counts = {index: count for index, (_, count) in self.ranges.items()}
        if not expression.free_symbols & self.ranges.keys():
            if not (node := self(expression)).is_scalar:
                raise ExpressionError(f"a Sum over an index must add up scalars, not {brief(expression)}")
            return [[Factor(node)]]
        if expression in self.ranges:
            first, count = self.ranges[expression]
            return [
                [Factor(al.add(al.counting(count), al.broadcast(self(first), (count, 1))), (expression,))]
            ]
        if isinstance(expression, MatrixElement):
            return self._element(expression)
        if isinstance(expression, sp.KroneckerDelta):
            return self._delta(expression)
        if isinstance(expression, sp.Sum):
            return self._sum(expression)
        if expression.is_Matrix or isinstance(expression, ScalarOperation | sp.Trace):
            raise ExpressionError(
                f"{brief(expression)} slices a matrix by a Sum index; use its entries, as X[i, j]"
            )
        if expression.is_Add:
            parts = [self._summand(term) for term in expression.args]
            return [product for part in parts for product in part]
        if expression.is_Mul:
            result: Summand = [[]]
            for part in map(self._summand, expression.args):
                is_compact = len(part) > 1 and len(indices.indices_of([part])) <= 2
                result = indices.times(
                    result, indices.entrywise(lambda n: n, [part], counts) if is_compact else part
                )
            return result
        operation, arguments = entrywise_rule(expression, brief(expression))
        return indices.entrywise(operation, [self._summand(argument) for argument in arguments], counts)

    def _picker(self, position: Any, total: Any) -> tuple[Node, tuple[Any, ...]]:
        """The rows that an index expression selects, and the Sum index that runs over them."""
        for index, (first, count) in self.ranges.items():
            if position.has(index):
                return self._window(position - index + first, count, total), (index,)
        return self._window(position, 1, total), ()

    def _element(self, element: Any) -> Summand:
        matrix = self(element.parent)
        if element.i == self.stack_index and self.stack_index is not None:
            if matrix.phase != Phase.DATA or matrix.cols != 1 or matrix.stack is not None:
                raise ExpressionError(f"{element}: only a column of data can weight the terms of a stack")
            return [[Factor(al.unstack(matrix))]]
        (rows, i), (cols, j) = map(self._picker, (element.i, element.j), element.parent.shape)
        picked = al.matmul(rows, matrix, al.transpose(cols))
        if i and i == j:
            return [[Factor(al.diagonal(picked), i)]]
        return [[Factor(picked if i else al.transpose(picked), i + j)]]

    def _delta(self, delta: Any) -> Summand:
        index = next(k for k in self.ranges if delta.has(k))
        first, count = self.ranges[index]
        total = delta.args[2][1] + 1 if len(delta.args) == 3 else self.scope.size_expression(count) + first
        return self._element(MatrixElement(sp.Identity(total), *delta.args[:2]))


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
    sp.MatrixSymbol: Translator._matrix_symbol,
    sp.Add: Translator._add,
    sp.Mul: Translator._product,
    sp.HadamardProduct: Translator._product,
    sp.Pow: Translator._power,
    sp.MatPow: Translator._power,
    ElementwiseApplyFunction: Translator._applied,
    sp.MatrixBase: Translator._explicit,
    sp.MatrixSlice: Translator._slice,
    MatrixElement: Translator._closed,
    sp.Sum: Translator._closed,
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
