"""Variables and parameters.

SymPy rebuilds and caches expressions from their arguments alone, so every declared property is kept in
an argument, as a JSON string. Two symbols that differ in any property are then different symbols.
"""

from __future__ import annotations

import json
import numbers
from typing import Any, NoReturn

import sympy as sp
from sympy.core.symbol import Str

from ..errors import ExpressionError
from ..manifolds import Embedded, Manifold
from .helpers import OwnMatrix


class Declared(OwnMatrix, sp.MatrixSymbol):
    """A matrix symbol whose arguments are its name, rows, columns, properties, and further expressions."""

    @classmethod
    def _make(cls, name: str, rows: Any, cols: Any, properties: dict[str, Any], *extra: Any) -> Any:
        if not isinstance(name, str) or not name:
            raise TypeError(f"a symbol's name must be a non-empty string, not {name!r}")
        sizes = [_size(name, size) for size in (rows, cols)]
        return sp.Basic.__new__(cls, Str(name), *sizes, Str(json.dumps(properties, sort_keys=True)), *extra)

    @property
    def func(self) -> Any:
        return lambda *args: sp.Basic.__new__(type(self), *args)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _rebuilt, (type(self), self.args)

    def doit(self, **hints: Any) -> Any:
        return self

    def simplify(self, **options: Any) -> Any:
        return self

    @property
    def properties(self) -> dict[str, Any]:
        return json.loads(self.args[3].name)

    def _sympystr(self, printer: Any) -> str:
        return self.name


def _rebuilt(kind: type, args: tuple[Any, ...]) -> Any:
    return sp.Basic.__new__(kind, *args)


def _size(name: str, size: Any) -> Any:
    is_count = isinstance(size, numbers.Integral) and not isinstance(size, bool) and int(size) > 0
    if is_count or (isinstance(size, sp.Expr) and size.free_symbols and not size.is_Matrix):
        return sp.Integer(int(size)) if is_count else size
    raise ExpressionError(f"a size of {name!r} must be a positive integer or a SymPy symbol, not {size!r}")


class Formal(Declared):
    """The point or vector in which a user's manifold states its formulas."""


class _Sealed(sp.Atom):
    """An expression that is part of a symbol's identity, but that only `subs` may enter."""

    __slots__ = ("content",)

    def __new__(cls, content: Any) -> Any:
        sealed = super().__new__(cls)
        sealed.content = content
        return sealed

    def __getnewargs__(self) -> tuple[Any, ...]:
        return (self.content,)

    def _hashable_content(self) -> tuple[Any, ...]:
        return (self.content,)

    def _eval_subs(self, old: Any, new: Any) -> Any:
        return _Sealed(self.content._subs(old, new))


class Variable(Declared):
    """An unknown on a manifold: `Variable("x", Sphere(n))` is an n × 1 matrix symbol."""

    def __new__(cls, name: str, manifold: Manifold) -> Any:
        if not isinstance(manifold, Manifold):
            raise TypeError(
                f"Variable({name!r}, ...) needs a manifold, such as rs.Sphere(n), not {manifold!r}"
            )
        expressions: dict[str, Any] = manifold.expressions()
        if isinstance(manifold, Embedded):
            x, u = (
                Formal._make(role, manifold.rows, manifold.cols, {"complex": manifold.is_complex})
                for role in ("point", "vector")
            )
            expressions = {key: formula(x, u) for key, formula in expressions.items()}
        for key, expression in expressions.items():
            if not isinstance(expression, sp.Expr) or (
                key == "B" and not isinstance(expression, sp.MatrixSymbol)
            ):
                wanted = "an rs.Parameter, whose data goes to bind" if key == "B" else "a SymPy expression"
                raise TypeError(f"the manifold's {key} must be {wanted}, not {type(expression).__name__}")
        properties = {
            "manifold": "Embedded" if isinstance(manifold, Embedded) else type(manifold).__name__,
            "complex": manifold.is_complex,
            "with": list(expressions),
        }
        return cls._make(name, manifold.rows, manifold.cols, properties, *map(_Sealed, expressions.values()))

    @property
    def manifold_expressions(self) -> dict[str, Any]:
        return {key: arg.content for key, arg in zip(self.properties["with"], self.args[4:], strict=True)}


class Parameter(Declared):
    """Data, given to `bind` under `name`. Declared properties are checked there.

    A shape (k, n, m) declares a stack of k matrices: write `C[i]` inside `sp.Sum(..., (i, 0, k - 1))`.
    """

    def __new__(
        cls,
        name: str,
        shape: Any,
        sparse: bool = False,
        symmetric: bool = False,
        *,
        complex: bool = False,
        hermitian: bool = False,
    ) -> Any:
        shape = tuple(shape) if isinstance(shape, tuple | list | sp.Tuple) else (shape,)
        if not shape and not (complex or hermitian):
            return sp.Symbol(name)
        if len(shape) > 3:
            raise ExpressionError(f"the shape of {name!r} must be (n,), (n, m) or (k, n, m), not {shape}")
        *count, rows, cols = (*shape, 1, 1)[: max(2, len(shape))]
        flags = ["sparse"] * bool(sparse) + ["symmetric"] * bool(symmetric or (hermitian and not complex))
        flags += ["hermitian"] * bool(hermitian and complex)
        if (symmetric or hermitian) and rows != cols:
            raise ExpressionError(f"{name!r} is {rows} × {cols}, so it cannot be symmetric or Hermitian")
        if count and sparse:
            raise ExpressionError(f"the stack {name!r} must be dense; declare sparse matrices one by one")
        properties = {"flags": flags, "complex": bool(complex)}
        if count:
            return Stack(name, count[0], rows, cols, properties)
        return cls._make(name, rows, cols, properties)


class StackItem(Declared):
    """Matrix number `index` of a stack of `count`."""

    @property
    def count_and_index(self) -> tuple[Any, Any]:
        return self.args[4], self.args[5]

    @property
    def free_symbols(self) -> set[Any]:
        return {self} | self.args[5].free_symbols

    def _sympystr(self, printer: Any) -> str:
        return f"{self.name}[{self.args[5]}]"


class Stack:
    def __init__(self, name: str, count: Any, rows: Any, cols: Any, properties: dict[str, Any]) -> None:
        self.name, self.shape, self._properties = name, (_size(name, count), rows, cols), properties

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, sp.Expr | int):
            raise ExpressionError(
                f"index the stack {self.name!r} with one Sum index or one number, not {index!r}"
            )
        count, rows, cols = self.shape
        return StackItem._make(self.name, rows, cols, self._properties, count, sp.sympify(index))

    def __iter__(self) -> NoReturn:
        raise TypeError(f"add up the stack {self.name!r} with sp.Sum({self.name}[i], (i, 0, count - 1))")
