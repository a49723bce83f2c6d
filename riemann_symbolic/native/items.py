"""Kernels over the items of a stack, with every small matrix unrolled.

Their source says what happens to one item. It is run once, while Numba compiles, on matrices whose entries
write the instructions of the loop. Memory is named by its slot in the frame.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .arithmetic import Arithmetic, Small
from .entries import DOUBLE, Complex, Entry, Real, Writer, raw
from .pointers import emit_prefetch
from .store import Kernel, ordered_kernel

_WORD, _INDEX = ir.IntType(64), ir.IntType(32)
# How many items ahead a gather asks for memory, and the doubles in a cache line.
_AHEAD, _LINE = 8, 8
Shape = tuple[int, int]


class Place(NamedTuple):
    """The number of an item, and of one that will be read soon."""

    number: Any
    coming: Any = None


class Item:
    def __init__(self, writer: Writer, table: Any, sums: Any, start: Any, stop: Any) -> None:
        self._writer, self._builder = writer, writer.builder
        self._table, self._sums, self._bounds = table, sums, (start, stop)
        self._before = self._builder.basic_block
        self._pointers: dict[int, Any] = {}
        self._totals: dict[int, Any] = {}
        self.here, self._column = Place(None), None

    def loop(self, body: Callable[[Item, Arithmetic], None]) -> None:
        builder = self._builder
        with cgutils.for_range_slice(builder, *self._bounds, _WORD(1)) as (number, _):
            self.here = Place(number)
            body(self, Arithmetic(self._writer))
        sums = builder.inttoptr(self._sums, DOUBLE.as_pointer())
        for offset, total in self._totals.items():
            builder.store(builder.load(total), builder.gep(sums, [_WORD(offset)]))

    def _pointer(self, slot: int, kind: Any = DOUBLE) -> Any:
        builder = self._builder
        if slot not in self._pointers:
            with builder.goto_block(self._before):
                frame = builder.inttoptr(self._table, _WORD.as_pointer())
                word = builder.load(builder.gep(frame, [_WORD(slot)]))
                self._pointers[slot] = builder.inttoptr(word, kind.as_pointer())
        return self._pointers[slot]

    def _index(self, slot: int, position: Any) -> Any:
        builder = self._builder
        return builder.sext(builder.load(builder.gep(self._pointer(slot, _INDEX), [position])), _WORD)

    def _listed(self, slot: int, position: Any, end: Any) -> Place:
        builder = self._builder
        ahead = builder.add(position, _WORD(_AHEAD))
        ahead = builder.select(builder.icmp_signed("<", ahead, end), ahead, position)
        return Place(self._index(slot, position), self._index(slot, ahead))

    def place(self, slot: int) -> Place:
        """This item's entry in a list of indices."""
        return self._listed(slot, self.here.number, self._bounds[1])

    def _first(self, slot: int, number: Any, doubles: int) -> Any:
        return self._builder.gep(self._pointer(slot), [self._builder.mul(number, _WORD(doubles))])

    def _matrix(self, doubles: list[Any], shape: Shape, is_complex: bool) -> Small:
        entries: list[Entry] = [Real(self._writer, value) for value in doubles]
        entries = list(map(Complex, entries[::2], entries[1::2])) if is_complex else entries
        return np.array(entries, object).reshape(shape)

    def _load(self, slot: int, at: Place, doubles: int) -> list[Any]:
        builder, first = self._builder, self._first(slot, at.number, doubles)
        if at.coming is not None:
            coming = self._first(slot, at.coming, doubles)
            for offset in sorted({*range(0, doubles, _LINE), doubles - 1}):
                emit_prefetch(builder, coming, _WORD(offset))
        return [builder.load(builder.gep(first, [_WORD(k)])) for k in range(doubles)]

    def read(self, slot: int, shape: Shape, at: Place | None = None, complex: bool = False) -> Small:
        doubles = shape[0] * shape[1] * (1 + complex)
        return self._matrix(self._load(slot, at or self.here, doubles), shape, complex)

    def shared(self, slot: int, shape: Shape, complex: bool = False) -> Small:
        """A matrix that is the same for all items."""
        self._pointer(slot)
        with self._builder.goto_block(self._before):
            return self.read(slot, shape, Place(_WORD(0)), complex)

    def collect(self, slot: int, shape: Shape, starts: int, members: int, complex: bool = False) -> Small:
        """The sum of this item's terms, in their own order: no two threads write to one place."""
        builder, number, doubles = self._builder, self.here.number, shape[0] * shape[1] * (1 + complex)
        totals = [cgutils.alloca_once_value(builder, DOUBLE(0.0)) for _ in range(doubles)]
        first, last, end = (
            self._index(starts, k) for k in (number, builder.add(number, _WORD(1)), self._bounds[1])
        )
        with cgutils.for_range_slice(builder, first, last, _WORD(1)) as (k, _):
            for total, value in zip(
                totals, self._load(slot, self._listed(members, k, end), doubles), strict=True
            ):
                builder.store(builder.fadd(builder.load(total), value), total)
        return self._matrix([builder.load(total) for total in totals], shape, complex)

    def write(self, slot: int, value: Small, complex: bool = False) -> None:
        builder, doubles = self._builder, _doubles(value, complex)
        first = self._first(slot, self.here.number, len(doubles))
        for k, double in enumerate(doubles):
            builder.store(double, builder.gep(first, [_WORD(k)]))

    def add_up(self, offset: int, value: Small, complex: bool = False) -> None:
        """Into this chunk's sums, from the double at `offset` on."""
        builder = self._builder
        for k, double in enumerate(_doubles(value, complex), offset):
            with builder.goto_entry_block():
                total = self._totals[k] = builder.alloca(DOUBLE)
                builder.store(DOUBLE(0.0), total)
            builder.store(builder.fadd(builder.load(total), double), total)

    @contextlib.contextmanager
    def _basis(self, slot: int, at: Place | None, doubles: int) -> Iterator[tuple[Any, Any, list[Any]]]:
        """A loop over an item's basis: the number of vectors, that of this one, and its entries."""
        builder, record = self._builder, self._pointer(slot, _WORD)
        vectors, count, stride = (builder.load(builder.gep(record, [_WORD(k)])) for k in range(3))
        vectors = builder.inttoptr(vectors, DOUBLE.as_pointer())
        first = builder.gep(vectors, [builder.mul((at or self.here).number, stride)])
        with cgutils.for_range(builder, count) as turn:
            vector = builder.gep(first, [builder.mul(turn.index, _WORD(doubles))])
            yield count, turn.index, [builder.load(builder.gep(vector, [_WORD(k)])) for k in range(doubles)]

    @contextlib.contextmanager
    def basis_vectors(
        self, slot: int, shape: Shape, at: Place | None, complex: bool = False
    ) -> Iterator[Small]:
        """Each in turn. The slot leads to the vectors' address, their number, and the doubles per item."""
        builder = self._builder
        with self._basis(slot, at, shape[0] * shape[1] * (1 + complex)) as (count, turn, doubles):
            self._column = builder.add(builder.mul(self.here.number, count), turn)
            yield self._matrix(doubles, shape, complex)

    def write_column(
        self, slot: int, image: Small, basis: int, at: Place | None, complex: bool = False
    ) -> None:
        """The coordinates of the current basis vector's image, in another basis."""
        builder, entries = self._builder, [Real(self._writer, double) for double in _doubles(image, complex)]
        with self._basis(basis, at, len(entries)) as (count, turn, doubles):
            coordinate = sum(entry * Real(self._writer, b) for entry, b in zip(entries, doubles, strict=True))
            builder.store(
                raw(coordinate), self._first(slot, builder.add(builder.mul(self._column, count), turn), 1)
            )


def _doubles(value: Small, is_complex: bool) -> list[Any]:
    return [raw(part) for entry in value.flat for part in (entry.real, entry.imag)[: 1 + is_complex]]


def item_kernel(body: Callable[[Item, Arithmetic], None]) -> Kernel:
    @intrinsic
    def loop(typing_context: Any, table: Any, start: Any, stop: Any, sums: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            table, start, stop, sums = args
            Item(Writer(context, builder), table, sums, start, stop).loop(body)
            return context.get_dummy_value()

        return types.void(*[types.int64] * 4), generate

    def kernel(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
        loop(table, start, stop, sums)

    # The cache knows a kernel by these.
    kernel.__module__, kernel.__name__, kernel.__qualname__ = (
        body.__module__,
        body.__name__,
        body.__qualname__,
    )
    return ordered_kernel(kernel)
