"""A user's SciPy LinearOperator as the value of a parameter: it is only ever applied."""

from __future__ import annotations

import traceback
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..compiler.ir import Node, describe
from ..errors import DataError

Array = np.ndarray
# An imaginary part below this share of the largest entry is rounding, as a pair of FFTs leaves it.
_IMAGINARY = 1e-12


def is_operator(value: object) -> bool:
    """As SciPy judges it."""
    return isinstance(value, GivenOperator) or (hasattr(value, "matvec") and hasattr(value, "shape"))


def is_from_operator(error: BaseException) -> bool:
    """Such an error is the user's to see, even if a library raised it."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__") == __name__ for frame, _ in frames)


class GivenOperator:
    """It gets a copy of each operand, and its answer is copied, so it may overwrite or keep either."""

    def __init__(self, node: Node, given: Any) -> None:
        self.what, self._is_complex = f"the operator {node.name!r}", node.is_complex
        self.operator: Any = given.operator if isinstance(given, GivenOperator) else aslinearoperator(given)
        self.shape = tuple(map(int, self.operator.shape))
        if len(self.shape) != 2:
            raise DataError(f"{self.what} is declared {describe(node.shape)} but has shape {self.shape}")
        self.dtype = np.dtype(self.operator.dtype or (complex if node.is_complex else float))
        if self.dtype.kind == "c" and not node.is_complex:
            raise self._complex_error()
        self._takes_blocks = [_takes_blocks(self.operator, is_adjoint) for is_adjoint in (False, True)]

    def _complex_error(self) -> DataError:
        return DataError(
            f"{self.what} is complex but declared real; declare it with rs.Parameter(..., complex=True)"
        )

    def apply(self, x: Array, is_transposed: bool = False, is_conjugated: bool = False) -> Array:
        """To a block of columns, or a stack of them."""
        if x.ndim == 3:
            images = self.apply(np.hstack(list(x)), is_transposed, is_conjugated)
            return np.stack(np.hsplit(images, len(x)))
        if self._is_complex and is_transposed != is_conjugated:
            return self.apply(x.conj(), is_transposed, not is_conjugated).conj()
        if self.dtype.kind == "c":
            return self._product(x, np.complex128, is_transposed)
        if x.dtype.kind != "c":
            return self._product(x, np.float64, is_transposed)
        # A real operator, such as a solve with real factors, need not take complex vectors.
        parts = self._product(np.ascontiguousarray(x).view(np.float64), np.float64, is_transposed)
        return parts[:, 0::2] + 1j * parts[:, 1::2]

    def _product(self, x: Array, dtype: type, is_adjoint: bool) -> Array:
        operator = self.operator
        shape = self.shape[is_adjoint], x.shape[1]
        out = np.empty(shape, np.complex128 if self._is_complex else np.float64)
        if self._takes_blocks[is_adjoint] and shape[1] > 1:
            block: Array = np.array(x, dtype, order="C")
            self._store(out, operator.rmatmat(block) if is_adjoint else operator.matmat(block))
            return out
        # SciPy's own loop would pass n × 1 columns, which a function written for vectors may misread.
        images = np.empty(shape[::-1], out.dtype)
        for column, image in zip(np.array(x.T, dtype, order="C"), images, strict=True):
            self._store(image, operator.rmatvec(column) if is_adjoint else operator.matvec(column))
        out[...] = images.T
        return out

    def _store(self, out: Array, answer: Any) -> None:
        answer = np.asarray(answer)
        if answer.shape != out.shape:
            raise DataError(f"{self.what} returned shape {answer.shape} where {out.shape} was due")
        if answer.dtype.kind == "c" and not self._is_complex:
            if np.abs(answer.imag).max() > _IMAGINARY * np.abs(answer.real).max():
                raise self._complex_error()
            answer = answer.real
        out[...] = answer


def _takes_blocks(operator: Any, is_adjoint: bool) -> bool:
    """Whether it has a product with matrices of its own."""
    kind = type(operator)
    for name, function in vars(operator).items():
        if name.endswith("__rmatmat_impl" if is_adjoint else "__matmat_impl"):
            return function is not None
    if kind.__module__.startswith("scipy.") and (
        parts := [part for part in getattr(operator, "args", ()) if isinstance(part, LinearOperator)]
    ):
        is_adjoint ^= kind.__name__.startswith(("_Adjoint", "_Transposed"))
        return all(_takes_blocks(part, is_adjoint) for part in parts)

    def defines(method: str) -> bool:
        return getattr(kind, method) is not getattr(LinearOperator, method)

    if not is_adjoint:
        return defines("_matmat")
    return defines("_rmatmat") or (defines("_adjoint") and _takes_blocks(operator.H, False))
