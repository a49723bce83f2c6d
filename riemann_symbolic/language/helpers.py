"""Operations that SymPy lacks, or evaluates too eagerly. They stay as written until they are translated."""

from __future__ import annotations

from typing import Any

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
        """x[i] for a symbolic i, which SymPy allows only as x[i, 0]."""
        if isinstance(key, sp.Expr | int) and 1 in self.shape:
            key = (key, 0) if self.cols == 1 else (0, key)
        return sp.MatrixExpr.__getitem__(self, key)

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


class Softplus(sp.Function):
    """Of a scalar. As a SymPy function, it may stand in an applyfunc or under a Sum."""

    nargs = 1

    def _eval_evalf(self, precision: int) -> Any:
        return sp.log(1 + sp.exp(self.args[0]))._eval_evalf(precision) if self.is_number else None

    def _sympystr(self, printer: Any) -> str:
        return f"softplus({printer._print(self.args[0])})"


def _matrix(function: str, value: Any) -> Any:
    if isinstance(value, sp.MatrixBase):
        return value.as_immutable()
    if not isinstance(value, sp.MatrixExpr):
        remedy = "declare arrays with rs.Parameter and give them to bind"
        raise TypeError(
            f"rs.{function} takes a SymPy matrix expression, not {type(value).__name__}; {remedy}"
        )
    return value


def inner(a: Any, b: Any) -> Any:
    """The Frobenius inner product, Re tr(aᴴb), as a scalar."""
    return ScalarOperation(Str("inner"), _matrix("inner", a), _matrix("inner", b))


def norm(a: Any) -> Any:
    """The Euclidean or Frobenius norm."""
    return ScalarOperation(Str("norm"), _matrix("norm", a))


def sum(a: Any, axis: int | None = None) -> Any:
    """The sum of all entries; with `axis`, the row of column sums (0) or the column of row sums (1)."""
    if axis is None:
        return ScalarOperation(Str("sum"), _matrix("sum", a))
    if axis not in (0, 1):
        raise ExpressionError(f"the axis of rs.sum must be None, 0 or 1, not {axis!r}")
    return MatrixOperation(Str("rowsums" if axis else "columnsums"), _matrix("sum", a))


def logsumexp(a: Any, mask: Any = None) -> Any:
    """log Σ mask∘exp(a) over all entries, without overflow. The mask may be sparse, and may hold weights."""
    a = _matrix("logsumexp", a)
    if mask is None:
        return ScalarOperation(Str("logsumexp"), a)
    if (mask := _matrix("logsumexp", mask)).shape != a.shape:
        raise ExpressionError(f"the mask of rs.logsumexp must have the shape {a.shape}, not {mask.shape}")
    return ScalarOperation(Str("logsumexp"), a, mask)


def softplus(a: Any) -> Any:
    """log(1 + exp(a)) of a scalar, or of each entry of a matrix, without overflow."""
    if isinstance(a, sp.MatrixBase | sp.MatrixExpr):
        return MatrixOperation(Str("softplus"), _matrix("softplus", a))
    if not isinstance(a, sp.Expr | int | float):
        raise TypeError(
            f"rs.softplus takes a SymPy scalar or matrix expression, not {type(a).__name__}; "
            "declare arrays with rs.Parameter and give them to bind"
        )
    return Softplus(a)


def logdet(a: Any) -> Any:
    """log(det(a)), without forming the determinant."""
    return ScalarOperation(Str("logdet"), _matrix("logdet", a))


def sym(a: Any) -> Any:
    """(a + aᴴ)/2."""
    return MatrixOperation(Str("sym"), _matrix("sym", a))


def diag(a: Any) -> Any:
    """The diagonal matrix of a vector, or the diagonal of a square matrix as a column."""
    a = _matrix("diag", a)
    return MatrixOperation(Str("diag" if 1 in a.shape else "diagonal"), a)


def logm(a: Any) -> Any:
    """The principal matrix logarithm."""
    return MatrixOperation(Str("logm"), _matrix("logm", a))


def expm(a: Any) -> Any:
    """The matrix exponential."""
    return MatrixOperation(Str("expm"), _matrix("expm", a))


def sqrtm(a: Any) -> Any:
    """The principal matrix square root."""
    return MatrixOperation(Str("sqrtm"), _matrix("sqrtm", a))
