"""Runs generated kernels as plain Python, with the bounds checks that compiled ones lack.

Nothing is compiled, so hundreds of problems can be tried. Fresh memory holds NaN, tiles are a few rows
high, and every pass is cut into uneven chunks that run backwards.
"""

import cmath
import contextlib
import math
import operator
import types

import numpy as np
import pytest

from riemann_symbolic.compiler.codegen import emit
from riemann_symbolic.native import elementary
from riemann_symbolic.native.arithmetic import Arithmetic
from riemann_symbolic.runtime import binding, module, point

TILE_ENTRIES = 12


class Pointer:
    """`memory` runs from the address to the end of the array that it lies in."""

    def __init__(self, memory):
        self.memory = memory

    def __getitem__(self, index):
        assert operator.index(index) >= 0
        return self.memory[index]

    def __setitem__(self, index, value):
        assert operator.index(index) >= 0
        assert self.memory.dtype.kind == "c" or not np.iscomplexobj(value)
        self.memory[index] = value

    def block(self, rows, cols):
        return self.memory[: rows * cols].reshape(rows, cols)


class Machine:
    def __init__(self):
        self.arrays = [None]

    def address(self, array):
        assert array.flags.c_contiguous
        self.arrays.append(array.reshape(-1))
        return len(self.arrays) - 1

    def caster(self, dtype):
        def cast(address, floats=0):
            if isinstance(address, Scratch):
                return Pointer(address.tile(floats).view(dtype))
            if isinstance(address, np.ndarray):
                rest = address[floats:]
                return Pointer(rest[: len(rest) // 2 * 2].view(dtype) if dtype == np.complex128 else rest)
            assert self.arrays[address].dtype == dtype
            return Pointer(self.arrays[address])

        return cast


class Scratch:
    """Each tile is an array of its own, so that one cannot run into the next."""

    def __init__(self, floats, room):
        self.tiles = {start: np.full(room, np.nan) for start in range(0, floats, room or 1)}

    def tile(self, start):
        return self.tiles[start]


def _routine(compute, is_complex, accumulates=False):
    def routine(out, *args):
        pointers = [a for a in (out, *args) if isinstance(a, Pointer)]
        assert not any(np.shares_memory(out.memory, a.memory) for a in pointers[1:] if not accumulates)
        assert is_complex is None or all(a.memory.dtype.kind != "c" for a in pointers) != is_complex
        value = compute(*args)
        target = out.block(*value.shape)
        np.copyto(target, target + value if accumulates else value)

    return routine


def _sparse_rows(indptr, indices, data, x, lo, rows, p):
    out = np.zeros((rows, p), np.result_type(data.memory, x.memory))
    for i in range(rows):
        for k in range(indptr[lo + i], indptr[lo + i + 1]):
            out[i] += data[k] * Pointer(x.memory[indices[k] * p :]).block(1, p)[0]
    return out


_ROUTINES = {
    "sparse_rows": _sparse_rows,
    "row_product": lambda x, small, rows, p, q: x.block(rows, p) @ small.block(p, q),
    "gram": lambda x, y, rows, p, q: x.block(rows, p).T @ y.block(rows, q),
    "row_sums": lambda x, rows, p: x.block(rows, p).sum(axis=1, keepdims=True),
    "repeat_row": lambda row, rows, p: row.block(1, p).repeat(rows, axis=0),
    "repeat_column": lambda column, rows, p: column.block(rows, 1).repeat(p, axis=1),
}


class Numbers(Arithmetic):
    """The arithmetic of unrolled kernels, done at once."""

    def __init__(self):
        pass

    def _call(self, function, *entries, as_complex=False):
        entries = [np.complex128(t) if as_complex or np.iscomplexobj(t) else np.float64(t) for t in entries]
        return (getattr(_MATH, function.__name__) if function.__module__ == "math" else function)(*entries)

    def _choose(self, a, comparison, b, then, otherwise):
        return then if {">": a > b, ">=": a >= b, "<=": a <= b, "!=": a != b}[comparison] else otherwise


class Item:
    def __init__(self, machine, frame, sums, number):
        self.memory, self.sums, self.here = lambda slot: machine.arrays[frame[slot]], sums, number

    def _matrix(self, slot, shape, at, is_complex):
        memory, size = self.memory(slot), math.prod(shape)
        assert at >= 0
        assert (memory.dtype.kind == "c") == is_complex
        return memory[at * size : (at + 1) * size].reshape(shape)

    def place(self, slot):
        return self.memory(slot)[self.here]

    def read(self, slot, shape, at=None, complex=False):
        entries = self._matrix(slot, shape, self.here if at is None else at, complex)
        return np.array(list(entries.flat), object).reshape(shape)

    def shared(self, slot, shape, complex=False):
        return self.read(slot, shape, 0, complex)

    def collect(self, slot, shape, starts, members, complex=False):
        own = self.memory(members)[slice(*self.memory(starts)[self.here : self.here + 2])]
        return sum((self.read(slot, shape, k, complex) for k in own), np.zeros(shape).astype(object))

    def write(self, slot, value, complex=False):
        self._matrix(slot, value.shape, self.here, complex)[...] = value

    def add_up(self, offset, value, complex=False):
        doubles = value.astype(np.complex128 if complex else np.float64).ravel().view(np.float64)
        self.sums[offset : offset + len(doubles)] += doubles


def _native(machine):
    def item_kernel(body):
        def kernel(frame, start, stop, sums, scratch):
            for number in range(start, stop):
                body(Item(machine, frame, sums, number), Numbers())

        return kernel

    routines = {
        name + suffix: _routine(compute, bool(suffix), accumulates=name == "gram")
        for name, compute in _ROUTINES.items()
        for suffix in ("", "_complex")
    }
    return types.SimpleNamespace(
        kernel=lambda function: function,
        ordered_kernel=lambda function: function,
        item_kernel=item_kernel,
        words=lambda table: table,
        reals=machine.caster(np.float64),
        complexes=machine.caster(np.complex128),
        integers=machine.caster(np.int32),
        shift=lambda pointer, count: Pointer(pointer.memory[count:]),
        read_ahead=lambda x, indices, k, stop, p: x[indices[stop - 1] * p + p - 1],
        row_dot=lambda x, i, y, j, p: sum(x[i * p + k] * y[j * p + k] for k in range(p)),
        transposed=_routine(lambda x, rows, p: x.block(p, rows).T, None),
        **routines,
        **{name: helper.py_func for name, helper in vars(elementary).items() if hasattr(helper, "py_func")},
    )


def _total(name):
    """Like Numba's `math`: real arguments only, and NaN in place of an exception."""

    def function(*args):
        assert not any(map(np.iscomplexobj, args))
        if name == "log" and args[0] == 0:
            return np.float64(-np.inf)
        try:
            return np.float64(getattr(math, name)(*args))
        except (ValueError, OverflowError):
            return np.float64(cmath.nan)

    return function


_MATH = types.SimpleNamespace(**{name: _total(name) for name in dir(math) if not name.startswith("_")})


@contextlib.contextmanager
def interpreted():
    """Problems that are declared, bound and used inside this block are never compiled."""
    machine = Machine()

    def import_kernels(text):
        namespace = {"native": _native(machine)}
        exec(text.replace("from riemann_symbolic import native", ""), namespace)
        namespace["math"] = _MATH
        return types.SimpleNamespace(**namespace)

    class Launch:
        def __init__(self, kernel, frame, rows, work, sum_count, scratch_floats, indptr, threaded):
            self.kernel, self.rows, self.scratch_floats = kernel, rows, scratch_floats
            self.sums = np.full(sum_count, np.nan)

    class Plan:
        def __init__(self, frame, launches, offsets):
            self.frame, self.launches, self.offsets = frame, list(launches), offsets
            self.words = None

        def __call__(self, source, target):
            for k, pair in enumerate(zip(*map(self.layout.blocks, (source, target)), strict=True)):
                self.frame[2 * k : 2 * k + 2] = [machine.address(block) for block in pair]
            for launch in self.launches:
                cuts = [0, launch.rows // 3, launch.rows] if launch.rows > 2 else [0, launch.rows]
                # A lone chunk adds into the result itself, which its own later statements may read.
                partials = launch.sums[None] if len(cuts) == 2 else np.empty((2, len(launch.sums)))
                partials[:] = 0
                for k in reversed(range(len(partials))):
                    scratch = Scratch(launch.scratch_floats, int(self.frame[2 * len(self.offsets)]))
                    with np.errstate(all="ignore"):
                        launch.kernel(self.frame, cuts[k], cuts[k + 1], partials[k], scratch)
                launch.sums[:] = partials.sum(axis=0)

    def runner(self, bound, *args, build=point._Runner.__init__):
        build(self, bound, *args)
        for step in self.steps:
            if isinstance(step, Plan):
                step.layout = bound.layout

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "import_kernels", import_kernels)
        patch.setattr(point._Runner, "__init__", runner)
        for name, value in {"Launch": Launch, "Plan": Plan, "address": machine.address}.items():
            patch.setattr(point, name, value)
        patch.setattr(point, "empty", lambda shape, dtype=np.float64: np.full(shape, np.nan, dtype))
        patch.setattr(binding, "Launch", Launch)
        for home in (emit, binding):
            patch.setattr(home, "TILE_ENTRIES", TILE_ENTRIES)
        yield
