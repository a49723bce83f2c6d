"""Eight doubles or sixteen singles in one register, with masked loads and stores.

A loop over p columns, with p known only at run time, is too short for LLVM to vectorise well. With masks
one kernel serves every p, with full vectors. LLVM maps them to whatever the CPU has.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH, SINGLES_WIDTH = 8, 16
_INT = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.width = dtype, WIDTH * 64 // dtype.bitwidth
        super().__init__(name=f"riemann_symbolic.lanes({dtype})")

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.width == WIDTH else ir.FloatType(), self.width)

    @property
    def suffix(self) -> str:
        return f"v{self.width}f{self.dtype.bitwidth}"


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, front_type.vector)


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT, len(order)), order))


def _splat(builder: Any, value: Any, width: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
    return _shuffled(builder, builder.insert_element(empty, value, _INT(0)), [0] * width)


def _place(builder: Any, lanes: _LanesType, pointer: Any, offset: Any, count: Any) -> list[Any]:
    """The address, its alignment and the mask."""
    positions = ir.Constant(ir.VectorType(_INT, lanes.width), list(range(lanes.width)))
    address = builder.bitcast(builder.gep(pointer, [offset]), lanes.vector.as_pointer())
    mask = builder.icmp_signed("<", positions, _splat(builder, builder.trunc(count, _INT), lanes.width))
    return [address, _INT(4), mask]


def _is_full(builder: Any, lanes: _LanesType, count: Any) -> Any:
    """Masks are slow on CPUs without AVX-512, so whole vectors go without."""
    return builder.icmp_signed(">=", count, count.type(lanes.width))


def _call(builder: Any, name: str, result: Any, args: list[Any], fastmath: tuple[str, ...] = ()) -> Any:
    declared = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(result, [a.type for a in args]), name
    )
    return builder.call(declared, args, fastmath=fastmath)


@intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    lanes = _LanesType(types.float64)
    return lanes(types.float64), lambda context, builder, signature, args: _splat(builder, args[0], WIDTH)


@intrinsic
def zeros_for(typing_context: Any, pointer: Any) -> Any:
    """Lanes of the pointer's precision."""
    lanes = _LanesType(pointer.dtype)
    return lanes(pointer), lambda context, builder, signature, args: ir.Constant(lanes.vector, None)


@intrinsic
def load(typing_context: Any, pointer: Any, offset: Any, count: Any) -> Any:
    """Up to `count` entries; the other lanes are zero, and their memory is not touched."""
    lanes = _LanesType(pointer.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place, result = _place(builder, lanes, *args), cgutils.alloca_once(builder, lanes.vector)
        with builder.if_else(_is_full(builder, lanes, args[2])) as (full, partial):
            with full:
                builder.store(builder.load(place[0], align=4), result)
            with partial:
                name, zeros = f"llvm.masked.load.{lanes.suffix}.p0", ir.Constant(lanes.vector, None)
                builder.store(_call(builder, name, lanes.vector, [*place, zeros]), result)
        return builder.load(result)

    return lanes(pointer, types.int64, types.int64), generate


@intrinsic
def store(typing_context: Any, pointer: Any, offset: Any, count: Any, value: Any) -> Any:
    lanes = _LanesType(pointer.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = _place(builder, lanes, *args[:3])
        with builder.if_else(_is_full(builder, lanes, args[2])) as (full, partial):
            with full:
                builder.store(args[3], place[0], align=4)
            with partial:
                _call(builder, f"llvm.masked.store.{lanes.suffix}.p0", ir.VoidType(), [args[3], *place])
        return context.get_dummy_value()

    return types.void(pointer, types.int64, types.int64, lanes), generate


@intrinsic
def fma(typing_context: Any, x: Any, y: Any, z: Any) -> Any:
    """x∘y + z."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.{x.suffix}", x.vector, list(args))

    return x(x, x, x), generate


@intrinsic
def axpy(typing_context: Any, scalar: Any, x: Any, y: Any) -> Any:
    """scalar·x + y."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factor = _splat(builder, args[0], x.width)
        return _call(builder, f"llvm.fmuladd.{x.suffix}", x.vector, [factor, args[1], args[2]])

    return x(x.dtype, x, x), generate


@intrinsic
def plus_i_times(typing_context: Any, x: Any, y: Any) -> Any:
    """x + i·y, for lanes that hold complex numbers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        swapped = _shuffled(builder, args[1], [k ^ 1 for k in range(x.width)])
        signs = ir.Constant(x.vector, [-1.0, 1.0] * (x.width // 2))
        return _call(builder, f"llvm.fmuladd.{x.suffix}", x.vector, [signs, swapped, args[0]])

    return x(x, x), generate


@intrinsic
def total(typing_context: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number = x.vector.element
        return _call(
            builder, f"llvm.vector.reduce.fadd.{x.suffix}", number, [number(0.0), args[0]], ("reassoc",)
        )

    return x.dtype(x), generate
