"""The names in a problem: its variables, parameters and sizes."""

from __future__ import annotations

from typing import Any

import sympy as sp

from ..compiler import algebra as al
from ..compiler.ir import SCALAR, Dim, Node, Phase, Shape
from ..errors import ExpressionError
from ..manifolds import KINDS
from ..manifolds.embedded import POINT, VECTOR
from ..runtime.statement import Polynomial
from .symbols import Declared, Formal, StackItem, Variable

_ASSUMPTIONS = ("positive", "negative", "nonnegative", "nonpositive", "nonzero", "integer")


class Scope:
    def __init__(self) -> None:
        self.variables: dict[Node, Variable] = {}
        self.parameters: dict[str, Node] = {}
        self.derived_sizes: dict[str, Polynomial] = {}
        self.size_names: set[str] = set()
        self._meanings: dict[str, Any] = {}
        self._size_expressions: dict[str, Any] = {}

    def _claim(self, name: str, meaning: Any) -> None:
        if self._meanings.setdefault(name, meaning) != meaning:
            raise ExpressionError(f"two different symbols are both named {name!r}; give each its own name")

    def size_expression(self, dim: Dim) -> Any:
        return sp.Integer(dim) if isinstance(dim, int) else self._size_expressions[dim]

    def dim(self, size: Any) -> Dim:
        size = sp.expand(size)
        self._size_expressions[str(size)] = size
        if size.is_Integer and size > 0:
            return int(size)
        if size.is_Symbol:
            self._claim(size.name, "size")
            self.size_names.add(size.name)
            return size.name
        symbols = sorted(size.free_symbols, key=str)
        polynomial = size.as_poly(*symbols) if symbols and all(s.is_Symbol for s in symbols) else None
        if polynomial is None or not all(c.is_Integer for c in polynomial.coeffs()):
            raise ExpressionError(
                f"the size {size} must be a positive integer, or a polynomial in size symbols"
            )
        self._claim(str(size), "derived size")
        self.derived_sizes[str(size)] = [
            (int(c), [str(self.dim(s)) for s, e in zip(symbols, exponents, strict=True) for _ in range(e)])
            for exponents, c in polynomial.terms()
        ]
        return str(size)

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
        if isinstance(symbol, Variable):
            self._claim(symbol.name, symbol)
            flags = KINDS[properties["manifold"]].variable_flags
            node = al.symbol(symbol.name, shape, Phase.POINT, flags, is_complex=is_complex)
            self.variables[node] = symbol
            return node
        stack = self.dim(symbol.count_and_index[0]) if isinstance(symbol, StackItem) else None
        return self._parameter(
            al.symbol(symbol.name, shape, Phase.DATA, properties.get("flags", ()), stack, is_complex)
        )

    def _parameter(self, node: Node) -> Node:
        self._claim(node.name, node)
        return self.parameters.setdefault(node.name, node)
