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
from ..manifolds import Embedded, Manifold, Stack
from .helpers import OwnMatrix


class Declared(OwnMatrix, sp.MatrixSymbol):
    """A matrix symbol whose arguments are its name, rows, columns, properties, and further expressions."""

    @classmethod
    def _make(cls, name: str, rows: Any, cols: Any, properties: dict[str, Any], *extra: Any) -> Any:
        _require_name(name)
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


def _require_name(name: Any) -> None:
    if not isinstance(name, str) or not name:
        raise TypeError(f"a symbol's name must be a non-empty string, not {name!r}")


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


class Unknown(Declared):
    """A variable, or an item of one. Its last arguments are the expressions of its manifold."""

    @property
    def manifold_expressions(self) -> dict[str, Any]:
        sealed = [arg.content for arg in self.args[4:] if isinstance(arg, _Sealed)]
        return dict(zip(self.properties["with"], sealed, strict=True))


class Variable(Unknown):
    """An unknown on a manifold: `Variable("x", Sphere(n))` is an n × 1 matrix symbol.

    On a `Stack` it is used through its items, as in `R[i]`.
    """

    def __new__(cls, name: str, manifold: Manifold) -> Any:
        if not isinstance(manifold, Manifold):
            raise TypeError(
                f"Variable({name!r}, ...) needs a manifold, such as rs.Sphere(n), not {manifold!r}"
            )
        stack, manifold = manifold, manifold.item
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
        declaration = name, manifold.rows, manifold.cols, properties
        sealed = map(_Sealed, expressions.values())
        if isinstance(stack, Stack):
            return Stacked(VariableItem._make(*declaration, _size(name, stack.count), sp.S.Zero, *sealed))
        return cls._make(*declaration, *sealed)


class Parameter(Declared):
    """Data, given to `bind` under `name`. Declared properties are checked there.

    A shape (k, n, m) declares a stack of k matrices: write `C[i]` inside `sp.Sum(..., (i, 0, k - 1))`.
    With `operator=True` the data is a SciPy LinearOperator, which is only ever applied.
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
        operator: bool = False,
    ) -> Any:
        shape = tuple(shape) if isinstance(shape, tuple | list | sp.Tuple) else (shape,)
        if operator and (len(shape) != 2 or 1 in shape or sparse):
            raise ExpressionError(
                f"the operator {name!r} must have a shape (n, m), and not sparse=True; "
                "a vector, a stack or a sparse matrix is declared without operator=True"
            )
        if not shape and not (complex or hermitian):
            return sp.Symbol(name)
        if len(shape) > 3:
            raise ExpressionError(f"the shape of {name!r} must be (n,), (n, m) or (k, n, m), not {shape}")
        *count, rows, cols = (*shape, 1, 1)[: max(2, len(shape))]
        flags = ["sparse"] * bool(sparse) + ["symmetric"] * bool(symmetric or (hermitian and not complex))
        flags += ["hermitian"] * bool(hermitian and complex) + ["operator"] * bool(operator)
        if (symmetric or hermitian) and rows != cols:
            raise ExpressionError(f"{name!r} is {rows} × {cols}, so it cannot be symmetric or Hermitian")
        if count and sparse:
            raise ExpressionError(f"the stack {name!r} must be dense; declare sparse matrices one by one")
        properties = {"flags": flags, "complex": bool(complex)}
        if count:
            return Stacked(StackItem._make(name, rows, cols, properties, _size(name, count[0]), sp.S.Zero))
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


class VariableItem(StackItem, Unknown):
    pass


def _position(name: str, index: Any) -> Any:
    if isinstance(index, numbers.Integral) and not isinstance(index, bool):
        return sp.Integer(int(index))
    if not isinstance(index, sp.Expr) or index.is_Matrix or (index.is_number and not index.is_Integer):
        raise ExpressionError(f"index {name!r} with one Sum index, rs.Indices or whole number, not {index!r}")
    return index


class _Indexed:
    """What is used through its items only. SymPy never sees it."""

    name: str

    def _refuse(self, *arguments: Any) -> NoReturn:
        name = self.name
        raise TypeError(
            f"{name!r} stands for many items; write {name}[i] inside sp.Sum(..., (i, 0, count - 1))"
        )

    __iter__ = __neg__ = __pow__ = __add__ = __radd__ = __sub__ = __rsub__ = _sympy_ = _refuse
    __mul__ = __rmul__ = __matmul__ = __rmatmul__ = __truediv__ = _refuse
    T = H = property(_refuse)

    def __repr__(self) -> str:
        return self.name


class Stacked(_Indexed):
    """A stack of data or of unknowns."""

    def __init__(self, first: StackItem) -> None:
        self.first, self.name = first, first.name
        self.shape = (first.count_and_index[0], *first.shape)

    def __getitem__(self, index: Any) -> Any:
        args = self.first.args
        return self.first.func(*args[:5], _position(self.name, index), *args[6:])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stacked) and self.first == other.first

    def __hash__(self) -> int:
        return hash(self.first)


class Index(sp.Expr):
    """One of a list of indices."""

    is_commutative = is_integer = True
    is_number = False
    name = property(lambda self: self.args[0].name)
    length = property(lambda self: self.args[1])
    into = property(lambda self: self.args[2])
    position = property(lambda self: self.args[3])

    @property
    def free_symbols(self) -> set[Any]:
        return {self} | self.position.free_symbols

    def _sympystr(self, printer: Any) -> str:
        return f"{self.name}[{printer._print(self.position)}]"

    def _latex(self, printer: Any, exp: Any = None) -> str:
        text = f"{{{printer._print(sp.Symbol(self.name))}}}_{{{printer._print(self.position)}}}"
        return text + (f"^{{{exp}}}" if exp else "")


class Stored(Index):
    """The row (axis 0) or the column of one of a sparse parameter's stored entries."""

    matrix = property(lambda self: self.args[4])
    axis = property(lambda self: int(self.args[5]))


class Indices(_Indexed):
    """`count` whole numbers from 0 to into − 1, given to `bind` under `name`.

    Inside a Sum over e, `a[e]` picks items of stacks, entries and rows: `R[a[e]]`, `x[a[e]]`, `U[a[e], :]`.
    """

    def __init__(self, name: str, count: Any, into: Any) -> None:
        _require_name(name)
        self.name, self.count, self.into = name, _size(name, count), _size(name, into)

    def __getitem__(self, index: Any) -> Any:
        return Index(Str(self.name), self.count, self.into, _position(self.name, index))
