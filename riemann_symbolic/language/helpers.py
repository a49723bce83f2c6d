"""Operations that SymPy lacks, or evaluates too eagerly. They stay as written until they are translated."""

from __future__ import annotations

import numbers
from typing import Any, NoReturn

import sympy as sp
from sympy.core.symbol import Str
from sympy.matrices.expressions.matexpr import MatrixElement

from ..errors import ExpressionError


class _Named:
    args: tuple[Any, ...]

    @property
    def operation(self) -> str:
        return self.args[0].name

    def _sympystr(self, printer: Any) -> str:
        return f"{self.operation}({', '.join(map(printer._print, self.args[1:]))})"

    def _latex(self, printer: Any, exp: Any = None) -> str:
        arguments = ", ".join(map(printer._print, self.args[1:]))
        return rf"\operatorname{{{self.operation}}}\left({arguments}\right)" + (f"^{{{exp}}}" if exp else "")


class OwnMatrix:
    """What this library's matrices add to SymPy's."""

    __slots__ = ()

    @property
    def H(self: Any) -> Any:
        return self.adjoint()

    def __getitem__(self: Any, key: Any) -> Any:
        """Also x[i] and x[::2], which SymPy allows only with two indices, and steps as NumPy counts them."""
        if isinstance(key, sp.Expr | int | slice) and 1 in self.shape:
            key = (key, 0) if self.cols == 1 else (0, key)
        parts = key if isinstance(key, tuple) else (key,)
        for part in parts:
            if hasattr(part, "_sympy_"):
                part._sympy_()
        steps = [part.step for part in parts if isinstance(part, slice)]
        # SymPy cannot slice a slice of symbolic size.
        if len(parts) == 2 and any(step not in (None, 1) or isinstance(self, Slice) for step in steps):
            return Strided(self, *map(_stride, parts, self.shape))
        picked = sp.MatrixExpr.__getitem__(self, key)
        return sp.Basic.__new__(Slice, *picked.args) if isinstance(picked, sp.MatrixSlice) else picked

    def _added(self: Any, operation: Any, other: Any) -> Any:
        try:
            return operation(self, other)
        except TypeError:
            if not isinstance(other, sp.Expr | numbers.Number) or isinstance(other, sp.MatrixExpr):
                raise
        rows, cols = self.shape
        remedy = f"write c*sp.OneMatrix({rows}, {cols}) to add c to each entry"
        remedy += f", or c*sp.Identity({rows}) for the diagonal" if rows == cols else ""
        remedy = f"write {self}[0, 0] for its entry" if self.shape == (1, 1) else remedy
        raise TypeError(f"a scalar cannot be added to the matrix {self}; {remedy}")

    def __add__(self, other: Any) -> Any:
        return self._added(sp.MatrixExpr.__add__, other)

    def __radd__(self, other: Any) -> Any:
        return self._added(sp.MatrixExpr.__radd__, other)

    def __sub__(self, other: Any) -> Any:
        return self._added(sp.MatrixExpr.__sub__, other)

    def __rsub__(self, other: Any) -> Any:
        return self._added(sp.MatrixExpr.__rsub__, other)

    def __rtruediv__(self, other: Any) -> NoReturn:
        raise TypeError(
            f"write sp.HadamardPower({self}, -1) to divide by each entry, or {self}**-1 to invert"
        )

    def __abs__(self) -> NoReturn:
        raise TypeError(f"write {self}.applyfunc(sp.Abs) for each entry, or rs.norm({self}) for the length")

    def __ge__(self, other: Any) -> NoReturn:
        raise TypeError("matrices are not compared; give rs.Problem inequalities=[g] for g ≤ 0, as in [-x]")

    __gt__ = __le__ = __lt__ = __ge__

    def __array__(self: Any, dtype: Any = object, copy: Any = None) -> Any:
        if not all(size.is_Integer for size in self.shape):
            raise TypeError(
                f"NumPy cannot work on the symbol {self}; write M.applyfunc(sp.sin), rs.norm(M), rs.sum(M) "
                "or sp.Trace(M), and declare arrays with rs.Parameter"
            )
        return sp.MatrixExpr.__array__(self, dtype, copy)

    def _eval_Abs(self) -> Any:
        """Left to itself, SymPy makes this the matrix root of M·conj(M), which nobody means."""
        return MatrixOperation(Str("Abs"), self)


class ScalarOperation(_Named, sp.Expr):
    is_commutative = True
    is_number = False


class MatrixOperation(_Named, OwnMatrix, sp.MatrixExpr):
    @property
    def shape(self) -> tuple[Any, Any]:
        rows, cols = self.args[1].shape
        shapes = {
            "diag": (rows, rows) if cols == 1 else (cols, cols),
            "diagonal": (rows, sp.S.One),
            "rowsums": (rows, sp.S.One),
            "columnsums": (sp.S.One, cols),
        }
        return shapes.get(self.operation, (rows, cols))

    def _entry(self, i: Any, j: Any, **options: Any) -> Any:
        return MatrixElement(self, i, j)


def _from_start(position: Any, total: Any) -> Any:
    position = sp.sympify(position)
    return position + total if position.is_Integer and position < 0 else position


class Slice(sp.MatrixSlice):
    """SymPy's own counts a negative position from the start of the slice, into the parent."""

    __getitem__ = OwnMatrix.__getitem__

    def _entry(self, i: Any, j: Any, **options: Any) -> Any:
        return super()._entry(*map(_from_start, (i, j), self.shape), **options)


class Strided(OwnMatrix, sp.MatrixExpr):
    """A slice with a step. After its parent come (first, step, count) for the rows and for the columns."""

    @property
    def parent(self) -> Any:
        return self.args[0]

    @property
    def shape(self) -> tuple[Any, Any]:
        return self.args[1][2], self.args[2][2]

    def _entry(self, i: Any, j: Any, **options: Any) -> Any:
        (rows, cols), (i, j) = self.args[1:], map(_from_start, (i, j), self.shape)
        return self.parent._entry(rows[0] + rows[1] * i, cols[0] + cols[1] * j, **options)

    def _sympystr(self, printer: Any) -> str:
        parts = ", ".join(
            f"{first}::{step}" if count != 1 else str(first) for first, step, count in self.args[1:]
        )
        return f"{printer._print(self.parent)}[{parts}]"


def _stride(key: Any, total: Any) -> Any:
    if not isinstance(key, slice):
        return sp.Tuple(_from_start(key, total), 1, 1)
    step = sp.sympify(1 if key.step is None else key.step)
    if not step.is_Integer or step == 0:
        raise ExpressionError(f"the step of a slice must be a whole number other than 0, not {step}")
    if all(part is None or sp.sympify(part).is_Integer for part in (key.start, key.stop, total)):
        places = range(int(total))[key]
        return sp.Tuple(places.start, step, len(places))
    first, stop = (0, total) if step > 0 else (total - 1, -1)
    first = first if key.start is None else _from_start(key.start, total)
    stop = stop if key.stop is None else _from_start(key.stop, total)
    return sp.Tuple(first, step, count_of(first, stop, step))


def count_of(first: Any, stop: Any, step: Any) -> Any:
    span = sp.expand((stop - first) / step)
    return span if abs(step) == 1 else sp.ceiling(span)


class MatrixSum(OwnMatrix, sp.MatrixExpr):
    """A Sum whose terms are matrices. SymPy's own passes for a scalar in products."""

    function = property(lambda self: self.args[0])
    limits = property(lambda self: self.args[1:])
    variables = property(lambda self: [limit[0] for limit in self.limits])

    @property
    def shape(self) -> tuple[Any, Any]:
        return self.function.shape

    @property
    def free_symbols(self) -> set[Any]:
        return set().union(*(arg.free_symbols for arg in self.args)) - set(self.variables)

    def _entry(self, i: Any, j: Any, **options: Any) -> Any:
        return MatrixElement(self, i, j)

    def _sympystr(self, printer: Any) -> str:
        return f"sum({printer._print(self.function)}, over={printer._print(self.limits[0])})"


class Softplus(sp.Function):
    """Of a scalar. As a SymPy function, it may stand in an applyfunc or under a Sum."""

    nargs = 1

    def _eval_evalf(self, precision: int) -> Any:
        return sp.log(1 + sp.exp(self.args[0]))._eval_evalf(precision) if self.is_number else None

    def _sympystr(self, printer: Any) -> str:
        return f"softplus({printer._print(self.args[0])})"


def as_matrix(function: str, value: Any) -> Any:
    if isinstance(value, sp.MatrixBase):
        return value.as_immutable()
    if not isinstance(value, sp.MatrixExpr):
        if hasattr(value, "_sympy_"):
            return as_matrix(function, value._sympy_())
        remedy = "declare arrays with rs.Parameter and give them to bind"
        raise TypeError(
            f"rs.{function} takes a SymPy matrix expression, not {type(value).__name__}; {remedy}"
        )
    return value


def inner(a: Any, b: Any) -> Any:
    """The Frobenius inner product, Re tr(aᴴb), as a scalar."""
    return ScalarOperation(Str("inner"), as_matrix("inner", a), as_matrix("inner", b))


def norm(a: Any) -> Any:
    """The Euclidean or Frobenius norm."""
    return ScalarOperation(Str("norm"), as_matrix("norm", a))


def sum(a: Any, axis: int | None = None, *, over: Any = None) -> Any:
    """The sum of all entries; with `axis`, the row of column sums (0) or the column of row sums (1).

    With `over=(e, 0, m - 1)` it adds up whole matrices, one for each e.
    """
    if over is not None:
        if axis is not None or not (isinstance(over, tuple | sp.Tuple) and len(over) == 3):
            raise ExpressionError("write rs.sum(M, over=(e, 0, m - 1)), without an axis")
        is_matrix = isinstance(a, sp.MatrixBase | sp.MatrixExpr)
        return MatrixSum(as_matrix("sum", a), sp.Tuple(*over)) if is_matrix else sp.Sum(a, over)
    if axis is None:
        return ScalarOperation(Str("sum"), as_matrix("sum", a))
    if axis not in (0, 1):
        raise ExpressionError(f"the axis of rs.sum must be None, 0 or 1, not {axis!r}")
    return MatrixOperation(Str("rowsums" if axis else "columnsums"), as_matrix("sum", a))


def logsumexp(a: Any, mask: Any = None) -> Any:
    """log Σ mask∘exp(a) over all entries, without overflow. The mask may be sparse, and may hold weights."""
    a = as_matrix("logsumexp", a)
    if mask is None:
        return ScalarOperation(Str("logsumexp"), a)
    if (mask := as_matrix("logsumexp", mask)).shape != a.shape:
        raise ExpressionError(f"the mask of rs.logsumexp must have the shape {a.shape}, not {mask.shape}")
    return ScalarOperation(Str("logsumexp"), a, mask)


def softplus(a: Any) -> Any:
    """log(1 + exp(a)) of a scalar, or of each entry of a matrix, without overflow."""
    if isinstance(a, sp.MatrixBase | sp.MatrixExpr):
        return MatrixOperation(Str("softplus"), as_matrix("softplus", a))
    if not isinstance(a, sp.Expr | int | float):
        raise TypeError(
            f"rs.softplus takes a SymPy scalar or matrix expression, not {type(a).__name__}; "
            "declare arrays with rs.Parameter and give them to bind"
        )
    return Softplus(a)


def logdet(a: Any) -> Any:
    """log(det(a)), without forming the determinant."""
    return ScalarOperation(Str("logdet"), as_matrix("logdet", a))


def sym(a: Any) -> Any:
    """(a + aᴴ)/2."""
    return MatrixOperation(Str("sym"), as_matrix("sym", a))


def diag(a: Any) -> Any:
    """The diagonal matrix of a vector, or the diagonal of a square matrix as a column."""
    a = as_matrix("diag", a)
    return MatrixOperation(Str("diag" if 1 in a.shape else "diagonal"), a)


def logm(a: Any) -> Any:
    """The principal matrix logarithm."""
    return MatrixOperation(Str("logm"), as_matrix("logm", a))


def expm(a: Any) -> Any:
    """The matrix exponential."""
    return MatrixOperation(Str("expm"), as_matrix("expm", a))


def sqrtm(a: Any) -> Any:
    """The principal matrix square root."""
    return MatrixOperation(Str("sqrtm"), as_matrix("sqrtm", a))
