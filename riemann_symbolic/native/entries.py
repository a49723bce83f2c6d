"""Numbers whose arithmetic writes LLVM instructions, and folds constants.

NumPy arrays of them are the small matrices of unrolled kernels. Written out as Python statements, the same
entries would each pass through Numba's type inference, which takes far longer than LLVM does.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types

DOUBLE = ir.DoubleType()
_FLAGS = ("contract", "nsz")


class Writer(NamedTuple):
    """Numba's code generator, at the place where instructions go."""

    context: Any
    builder: Any


class Real:
    """A double that is known only when the kernel runs. Constants stay Python numbers."""

    __slots__ = ("value", "writer")

    def __init__(self, writer: Writer, value: Any) -> None:
        self.writer, self.value = writer, value

    def _binary(self, instruction: str, a: Entry, b: Entry) -> Real:
        return Real(self.writer, getattr(self.writer.builder, instruction)(raw(a), raw(b), flags=_FLAGS))

    def __add__(self, other: Entry) -> Entry:
        if _is_complex(other):
            return _complex(self + other.real, other.imag)
        return self if other == 0 else self._binary("fadd", self, other)

    def __mul__(self, other: Entry) -> Entry:
        if _is_complex(other):
            return _complex(self * other.real, self * other.imag)
        if other in (0, 1, -1):
            return 0.0 if other == 0 else self if other == 1 else -self
        return self._binary("fmul", self, other)

    def __neg__(self) -> Real:
        return Real(self.writer, self.writer.builder.fneg(self.value))

    def __sub__(self, other: Entry) -> Entry:
        return self + -other

    def __rsub__(self, other: Entry) -> Entry:
        return -self + other

    __radd__, __rmul__ = __add__, __mul__
    imag = 0.0

    @property
    def real(self) -> Real:
        return self

    def conjugate(self) -> Real:
        return self


class Complex:
    __slots__ = ("imag", "real")

    def __init__(self, real: Entry, imag: Entry) -> None:
        self.real, self.imag = real, imag

    def __add__(self, other: Entry) -> Entry:
        return _complex(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: Entry) -> Entry:
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return _complex(a * c - b * d, a * d + b * c)

    def __neg__(self) -> Complex:
        return Complex(-self.real, -self.imag)

    def __sub__(self, other: Entry) -> Entry:
        return self + -other

    def __rsub__(self, other: Entry) -> Entry:
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def conjugate(self) -> Complex:
        return Complex(self.real, -self.imag)


# A Real, a Complex, or a Python number.
Entry = Any


def _is_complex(entry: Entry) -> bool:
    return isinstance(entry, Complex | complex)


def _complex(real: Entry, imag: Entry) -> Entry:
    return Complex(real, imag) if isinstance(real, Real) or isinstance(imag, Real) else complex(real, imag)


def raw(entry: Entry) -> Any:
    """The LLVM value of a real entry."""
    return entry.value if isinstance(entry, Real) else DOUBLE(float(entry))


def call(writer: Writer, function: Callable[..., Any], *entries: Entry, as_complex: bool = False) -> Entry:
    """Any function of numbers that Numba can compile."""
    context, builder = writer
    kinds, values = [], []
    for entry in entries:
        if as_complex or _is_complex(entry):
            pair = context.make_complex(builder, types.complex128)
            pair.real, pair.imag = raw(entry.real), raw(entry.imag)
            kinds.append(types.complex128)
            values.append(pair._getvalue())
        else:
            kinds.append(types.float64)
            values.append(raw(entry))
    callee = context.typing_context.resolve_value_type(function)
    signature = context.typing_context.resolve_function_type(callee, tuple(kinds), {})
    values = [context.cast(builder, *cast) for cast in zip(values, kinds, signature.args, strict=True)]
    result = context.get_function(callee, signature)(builder, values)
    if signature.return_type != types.complex128:
        return Real(writer, result)
    pair = context.make_complex(builder, types.complex128, result)
    return Complex(Real(writer, pair.real), Real(writer, pair.imag))


def choose(writer: Writer, a: Entry, comparison: str, b: Entry, then: Entry, otherwise: Entry) -> Entry:
    """`then if a <comparison> b else otherwise`, without a branch."""
    if _is_complex(then) or _is_complex(otherwise):
        parts = ((then.real, otherwise.real), (then.imag, otherwise.imag))
        return Complex(*(choose(writer, a, comparison, b, *pair) for pair in parts))
    builder = writer.builder
    compare = builder.fcmp_unordered if comparison == "!=" else builder.fcmp_ordered
    return Real(writer, builder.select(compare(comparison, raw(a), raw(b)), raw(then), raw(otherwise)))
