"""Eight doubles in one register, with masked loads and stores.

A loop over p columns, with p known only at run time, is too short for LLVM to vectorise well. With masks
one kernel serves every p, with full vectors. LLVM maps them to whatever the CPU has.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 8
_DOUBLE, _INT = ir.DoubleType(), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)
_ZEROS = ir.Constant(_VECTOR, [0.0] * WIDTH)
_POINTER = types.CPointer(types.float64)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="riemann_symbolic.lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, _VECTOR)


_LANES = _LanesType()


def _splat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, value, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, WIDTH), [0] * WIDTH))


def _place(builder: Any, pointer: Any, offset: Any, count: Any) -> list[Any]:
    positions = ir.Constant(ir.VectorType(count.type, WIDTH), list(range(WIDTH)))
    address = builder.bitcast(builder.gep(pointer, [offset]), _VECTOR.as_pointer())
    return [address, _INT(8), builder.icmp_signed("<", positions, _splat(builder, count))]


def _is_full(builder: Any, count: Any) -> Any:
    """Masks are slow on CPUs without AVX-512, so whole vectors go without."""
    return builder.icmp_signed(">=", count, count.type(WIDTH))


def _call(builder: Any, name: str, result: Any, args: list[Any], fastmath: tuple[str, ...] = ()) -> Any:
    declared = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(result, [a.type for a in args]), name
    )
    return builder.call(declared, args, fastmath=fastmath)


@intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    return _LANES(types.float64), lambda context, builder, signature, args: _splat(builder, args[0])


@intrinsic
def load(typing_context: Any, pointer: Any, offset: Any, count: Any) -> Any:
    """Up to `count` entries; the other lanes are zero, and their memory is not touched."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place, result = _place(builder, *args), cgutils.alloca_once(builder, _VECTOR)
        with builder.if_else(_is_full(builder, args[2])) as (full, partial):
            with full:
                builder.store(builder.load(place[0], align=8), result)
            with partial:
                builder.store(_call(builder, "llvm.masked.load.v8f64.p0", _VECTOR, [*place, _ZEROS]), result)
        return builder.load(result)

    return _LANES(_POINTER, types.int64, types.int64), generate


@intrinsic
def store(typing_context: Any, pointer: Any, offset: Any, count: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = _place(builder, *args[:3])
        with builder.if_else(_is_full(builder, args[2])) as (full, partial):
            with full:
                builder.store(args[3], place[0], align=8)
            with partial:
                _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), [args[3], *place])
        return context.get_dummy_value()

    return types.void(_POINTER, types.int64, types.int64, _LANES), generate


@intrinsic
def fma(typing_context: Any, x: Any, y: Any, z: Any) -> Any:
    """x∘y + z."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "llvm.fmuladd.v8f64", _VECTOR, list(args))

    return _LANES(_LANES, _LANES, _LANES), generate


@intrinsic
def axpy(typing_context: Any, scalar: Any, x: Any, y: Any) -> Any:
    """scalar·x + y."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "llvm.fmuladd.v8f64", _VECTOR, [_splat(builder, args[0]), args[1], args[2]])

    return _LANES(types.float64, _LANES, _LANES), generate


@intrinsic
def total(typing_context: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "llvm.vector.reduce.fadd.v8f64", _DOUBLE, [_DOUBLE(0.0), args[0]], ("reassoc",))

    return types.float64(_LANES), generate
