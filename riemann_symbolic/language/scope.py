"""The names in a problem: its variables, parameters and sizes."""

from __future__ import annotations

from typing import Any

import sympy as sp

from ..compiler.ir import SCALAR, Dim, Node, Phase, Shape
from ..compiler.ir import algebra as al
from ..errors import ExpressionError
from ..manifolds import KINDS
from ..manifolds.embedded import POINT, VECTOR
from ..runtime.statement import DerivedSize
from .symbols import Declared, Formal, Index, StackItem, Stored, Unknown

_ASSUMPTIONS = ("positive", "negative", "nonnegative", "nonpositive", "nonzero", "integer")


class Scope:
    def __init__(self, divides_evenly: bool = False) -> None:
        """With `divides_evenly`, x[::2] and x[1::2] both have the size n/2, which must be whole."""
        self.divides_evenly = divides_evenly
        self.variables: dict[Node, Unknown] = {}
        self.parameters: dict[str, Node] = {}
        self.derived_sizes: dict[str, DerivedSize] = {}
        self.size_names: set[str] = set()
        self._meanings: dict[str, Any] = {}
        self._size_expressions: dict[str, Any] = {}

    def _claim(self, name: str, meaning: Any) -> None:
        if self._meanings.setdefault(name, meaning) != meaning:
            raise ExpressionError(f"two different symbols are both named {name!r}; give each its own name")

    def size_expression(self, dim: Dim) -> Any:
        return sp.Integer(dim) if isinstance(dim, int) else self._size_expressions[dim]

    def dim(self, size: Any) -> Dim:
        size = self._canonical(sp.expand(size))
        self._size_expressions[str(size)] = size
        if size.is_Integer and size > 0:
            return int(size)
        if size.is_Symbol:
            self._claim(size.name, "size")
            self.size_names.add(size.name)
            return size.name
        quotient, is_rounded = _unrounded(size)
        if (polynomial := _polynomial(quotient)) is None:
            raise ExpressionError(
                f"the size {size} must be a positive integer, or a polynomial in size symbols"
            )
        self._claim(str(size), "derived size")
        divisor, whole = polynomial.clear_denoms()
        terms = [
            (int(c), [str(self.dim(s)) for s, e in zip(whole.gens, exponents, strict=True) for _ in range(e)])
            for exponents, c in whole.terms()
        ]
        self.derived_sizes[str(size)] = DerivedSize(terms, int(divisor), is_rounded)
        return str(size)

    def _canonical(self, size: Any) -> Any:
        """One spelling of each rounded size: a floor, outside which is all that is whole."""
        quotient, is_rounded = _unrounded(size)
        if not is_rounded or (polynomial := _polynomial(quotient)) is None:
            return size
        offset = polynomial.coeff_monomial(1)
        if self.divides_evenly or all(c.is_Integer for c in (polynomial - offset).coeffs()):
            return quotient - offset + sp.floor(offset)
        return sp.floor(quotient)

    def shape(self, matrix: Any) -> Shape:
        return self.dim(matrix.shape[0]), self.dim(matrix.shape[1])

    def scalar(self, symbol: sp.Symbol) -> Node:
        if symbol.name in self.size_names:
            return al.size(symbol.name)
        if symbol.is_real is False:
            raise ExpressionError(
                f"the symbol {symbol.name!r} is not real; use rs.Parameter(..., (), complex=True)"
            )
        # SymPy has already simplified with these assumptions, so bind must enforce them.
        flags = [flag for flag in _ASSUMPTIONS if getattr(symbol, f"is_{flag}")]
        return self._parameter(al.symbol(symbol.name, SCALAR, flags=flags))

    def matrix(self, symbol: sp.MatrixSymbol) -> Node:
        shape = self.shape(symbol)
        properties = symbol.properties if isinstance(symbol, Declared) else {}
        is_complex = properties.get("complex", False)
        if isinstance(symbol, Formal):
            flag = POINT if symbol.name == "point" else VECTOR
            return al.symbol(symbol.name, shape, Phase.POINT, [flag], is_complex=is_complex)
        stack = self.dim(symbol.count_and_index[0]) if isinstance(symbol, StackItem) else None
        if isinstance(symbol, Unknown):
            self._claim(symbol.name, (symbol.args[:4], stack, symbol.manifold_expressions))
            flags = KINDS[properties["manifold"]].variable_flags(is_complex)
            node = al.symbol(symbol.name, shape, Phase.POINT, flags, stack, is_complex)
            self.variables[node] = symbol
            return node
        return self._parameter(
            al.symbol(symbol.name, shape, Phase.DATA, properties.get("flags", ()), stack, is_complex)
        )

    def indices(self, index: Index) -> Node:
        if isinstance(index, Stored):
            return al.stored(self.matrix(index.matrix), index.axis)
        return self._parameter(al.indices(index.name, self.dim(index.length), self.dim(index.into)))

    def _parameter(self, node: Node) -> Node:
        self._claim(node.name, node)
        return self.parameters.setdefault(node.name, node)


def _polynomial(size: Any) -> Any:
    """None unless it is one in size symbols, with rational coefficients."""
    symbols = sorted(size.free_symbols, key=str)
    polynomial = size.as_poly(*symbols) if symbols and all(s.is_Symbol for s in symbols) else None
    return polynomial if polynomial is not None and all(c.is_Rational for c in polynomial.coeffs()) else None


def _unrounded(size: Any) -> tuple[Any, bool]:
    """q and True if the size is floor(q), however that is written."""
    terms = [term.as_coeff_Mul() for term in sp.Add.make_args(size)]
    rounded = [(sign, term) for sign, term in terms if isinstance(term, sp.floor | sp.ceiling)]
    if len(rounded) != 1:
        return size, False
    ((sign, term),) = rounded
    if abs(sign) != 1 or (inside := _polynomial(term.args[0])) is None:
        return size, False
    is_rounded_up = isinstance(term, sp.ceiling) == (sign == 1)
    lift = 1 - sp.Rational(1, inside.clear_denoms()[0]) if is_rounded_up else 0
    return sp.expand(size + sign * (term.args[0] - term) + lift), True
