"""Raw pointers for Numba.

Kernels take pointers rather than arrays: they compile several times faster, pay for no negative-index
test, and all share one C signature, so one threaded loop serves every problem. There are no bounds
checks; `runtime.data` validates every index first.
"""

from __future__ import annotations

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_WORD = ir.IntType(64)


def _caster(dtype: Any) -> Any:
    target = types.CPointer(dtype)

    @intrinsic
    def cast(typing_context: Any, address: Any, floats: Any = 0) -> Any:
        """The pointer `floats` doubles beyond an integer address."""
        has_offset = isinstance(floats, types.Integer)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            location = builder.add(args[0], builder.mul(args[1], _WORD(8))) if has_offset else args[0]
            return builder.inttoptr(location, context.get_value_type(target))

        return target(types.int64, types.int64 if has_offset else types.Omitted(0)), generate

    return cast


reals = _caster(types.float64)
singles = _caster(types.float32)
complexes = _caster(types.complex128)
integers = _caster(types.int32)
words = _caster(types.int64)


@intrinsic
def shift(typing_context: Any, pointer: Any, count: Any) -> Any:
    return pointer(pointer, types.int64), lambda context, builder, signature, args: builder.gep(
        args[0], [args[1]]
    )


@intrinsic(prefer_literal=True)
def local_like(typing_context: Any, pointer: Any, count: Any) -> Any:
    """Room on the stack for a constant number of the pointer's entries, which LLVM can keep in registers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        room = cgutils.alloca_once(
            builder, ir.ArrayType(context.get_data_type(pointer.dtype), count.literal_value)
        )
        return builder.bitcast(room, args[0].type)

    return pointer(pointer, count), generate


@intrinsic
def call(typing_context: Any, function: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    """Call the kernel at an address."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kernel_type = ir.FunctionType(ir.VoidType(), [_WORD] * 5)
        builder.call(builder.inttoptr(args[0], kernel_type.as_pointer()), args[1:])
        return context.get_dummy_value()

    return types.void(*[types.int64] * 6), generate


def _word_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, _WORD.as_pointer())


def _atomic(operation: str) -> Any:
    @intrinsic
    def update(typing_context: Any, address: Any, value: Any) -> Any:
        """Atomically changes the word at an address, and gives its earlier value."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.atomic_rmw(operation, _word_at(builder, args[0]), args[1], "acq_rel")

        return types.int64(types.int64, types.int64), generate

    return update


exchange = _atomic("xchg")
add_to = _atomic("add")


@intrinsic
def peek(typing_context: Any, address: Any) -> Any:
    """Reads a word that another thread writes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_word_at(builder, args[0]), "acquire", 8)

    return types.int64(types.int64), generate


@intrinsic
def poke(typing_context: Any, address: Any, value: Any) -> Any:
    """Writes a word that another thread reads."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store_atomic(args[1], _word_at(builder, args[0]), "release", 8)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64), generate


_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
SPINS_PER_MICROSECOND = 40 if _IS_X86 else 500


@intrinsic
def relax(typing_context: Any) -> Any:
    """Tells the CPU that this is a waiting loop."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if _IS_X86:
            pause = ir.FunctionType(ir.VoidType(), [])
            builder.call(cgutils.get_or_insert_function(builder.module, pause, "llvm.x86.sse2.pause"), [])
        return context.get_dummy_value()

    return types.void(), generate


def emit_prefetch(builder: Any, pointer: Any, offset: Any) -> None:
    flag, place = ir.IntType(32), builder.bitcast(builder.gep(pointer, [offset]), ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [place.type, flag, flag, flag])
    # For reading, into all caches, as data.
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [place, flag(0), flag(3), flag(1)])


@intrinsic
def prefetch(typing_context: Any, pointer: Any, offset: Any) -> Any:
    """Asks for an entry that will be read soon. It never faults."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emit_prefetch(builder, *args)
        return context.get_dummy_value()

    return types.void(pointer, types.int64), generate
