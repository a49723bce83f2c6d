"""The arithmetic of a left-looking Cholesky factorisation, one panel after another.

Panels are stored by columns, with the reciprocals of the diagonal. Their upper triangles hold no meaning.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from ....errors import SetupFailed
from ....native.blas import limited_blas
from ....native.lanes import WIDTH, axpy, load, splat, store
from ....native.launch import empty, run_once
from ....native.pointers import integers, reals, shift, words
from ....native.store import helper, ordered_kernel
from .supernodes import Supernodes

Pointer = Any
# From this many multiply-adds on, BLAS makes up for its call.
_BLAS_FROM = 2000
# Columns that are eliminated one by one, between products.
_LEAF = 6
# An update is formed this many columns at a time, which skips most of its upper triangle.
_STRIP = 48
# Multiply-adds between two looks at the clock: some hundredths of a second.
_WORK_PER_CALL = 10**9

# The frame. _PLACES gives each row's place in the current panel, and _RELATIVE those of an update's rows.
_INDPTR, _INDICES, _BLOCK_STARTS, _VALUES, _ORDER, _RANK, _NODE_STARTS, _BOUNDS = range(8)
_COLUMN_STARTS, _ROW_STARTS, _VALUE_STARTS, _ROWS, _UPDATE_STARTS, _UPDATES, _FACTOR = range(8, 15)
_UNKNOWNS, _FLOORS, _LOWEST, _SUBSTITUTES, _HELD, _PLACES, _RELATIVE, _PRODUCT, _BLAS = range(15, 24)
_FIRST_PANEL, _ALLOWED_WORK = range(24, 26)
# The record at _BLAS: dgemm's address, and what its arguments point to. A word's low half serves as a C int.
_GEMM, _PLAIN, _TRANSPOSED, _MINUS_ONE, _KEPT, _SIZES = range(6)


@cache
def _gemm_address() -> int:
    return get_cython_function_address("scipy.linalg.cython_blas", "dgemm")


@intrinsic
def _gemm(typing_context: Any, record: Any, a: Any, b: Any, c: Any) -> Any:
    """Calls dgemm. The record's sizes are m, n, k, the stride of a and b, and that of c."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        slots = [builder.gep(args[0], [ir.IntType(64)(k)]) for k in range(_SIZES + 5)]
        m, n, k, stride, c_stride = slots[_SIZES:]
        passed = [slots[_PLAIN], slots[_TRANSPOSED], m, n, k, slots[_MINUS_ONE], args[1], stride]
        passed += [args[2], stride, slots[_KEPT], args[3], c_stride]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        builder.call(builder.inttoptr(builder.load(slots[_GEMM]), kind.as_pointer()), passed)
        return context.get_dummy_value()

    return types.void(record, a, b, c), generate


@helper
def _subtract_product(
    blas: int, c: Pointer, c_stride: int, kept: float, a: Pointer, stride: int, m: int, n: int, k: int
) -> None:
    """c = kept·c − a·a[:n]ᵀ on and below the diagonal, where a is m × k, and `kept` is 0 or 1."""
    if m * n * k >= _BLAS_FROM:
        sizes, reals(blas)[_KEPT] = words(blas, _SIZES), kept
        sizes[0], sizes[1], sizes[2], sizes[3], sizes[4] = m, n, k, stride, c_stride
        _gemm(words(blas), a, a, c)
        return
    j = 0
    while j < n:
        # Beyond the last column, it is computed again.
        j1, j2 = j + (j + 1 < n), j + 2 * (j + 2 < n)
        i = j
        while i < m:
            old = m - i if kept else 0
            x, y, z = (
                load(c, j * c_stride + i, old),
                load(c, j1 * c_stride + i, old),
                load(c, j2 * c_stride + i, old),
            )
            at = 0
            while at < k * stride:
                column = load(a, at + i, m - i)
                x, y, z = (
                    axpy(-a[at + j], column, x),
                    axpy(-a[at + j1], column, y),
                    axpy(-a[at + j2], column, z),
                )
                at += stride
            store(c, j * c_stride + i, m - i, x)
            store(c, j1 * c_stride + i, m - i, y)
            store(c, j2 * c_stride + i, m - i, z)
            i += WIDTH
        j += 3


@helper
def _assemble(table: int, panel: int, block: Pointer, height: int) -> None:
    """A row of one of the matrix's blocks is part of a column here."""
    frame = words(table)
    indptr, starts, bounds = integers(frame[_INDPTR]), words(frame[_NODE_STARTS]), words(frame[_BOUNDS])
    places = integers(frame[_PLACES])
    for k in range(bounds[panel], bounds[panel + 1]):
        node = integers(frame[_ORDER])[k]
        for edge in range(indptr[node], indptr[node + 1]):
            other = integers(frame[_RANK])[integers(frame[_INDICES])[edge]]
            source, stop = words(frame[_BLOCK_STARTS])[edge], words(frame[_BLOCK_STARTS])[edge + 1]
            if other >= k and source < stop:
                width, target = (
                    starts[other + 1] - starts[other],
                    places[starts[k]] * height + places[starts[other]],
                )
                while source < stop:
                    i = 0
                    while i < width:
                        store(
                            block, target + i, width - i, load(reals(frame[_VALUES]), source + i, width - i)
                        )
                        i += WIDTH
                    source += width
                    target += height


@helper
def _update(table: int, source: int, first: int, block: Pointer, height: int, last_column: int) -> int:
    """Subtracts an earlier panel's share, from its row at `first` on. Gives the multiply-adds."""
    frame = words(table)
    rows, relative = shift(integers(frame[_ROWS]), first), integers(frame[_RELATIVE])
    top, stop = words(frame[_ROW_STARTS])[source], words(frame[_ROW_STARTS])[source + 1]
    k = words(frame[_COLUMN_STARTS])[source + 1] - words(frame[_COLUMN_STARTS])[source]
    a, product = (
        reals(frame[_FACTOR], words(frame[_VALUE_STARTS])[source] + first - top),
        reals(frame[_PRODUCT]),
    )
    m, n, i = stop - first, 0, 0
    while i < m:
        relative[i] = integers(frame[_PLACES])[rows[i]]
        n += rows[i] <= last_column
        i += 1
    done = 0
    while done < n:
        strip, tall = n - done if n - done < _STRIP else _STRIP, m - done
        # Rows that are consecutive here too need no scattering.
        if relative[m - 1] - relative[done] == tall - 1:
            corner = shift(block, relative[done] * (height + 1))
            _subtract_product(frame[_BLAS], corner, height, 1.0, shift(a, done), stop - top, tall, strip, k)
        else:
            _subtract_product(frame[_BLAS], product, tall, 0.0, shift(a, done), stop - top, tall, strip, k)
            for j in range(strip):
                column, i = shift(block, relative[done + j] * height), j
                while i < tall:
                    column[relative[done + i]] += product[j * tall + i]
                    i += 1
        done += strip
    return m * n * k


@helper
def _eliminate(table: int, block: Pointer, height: int, width: int, unknowns: Pointer) -> int:
    """Factorises a panel, and gives the column whose pivot is refused, or else the width."""
    frame = words(table)
    for j in range(width):
        leaf, column = j // _LEAF, shift(block, j * height)
        first = leaf * _LEAF
        if leaf and j == first:
            # A recursion by halves, unrolled: the half that has just ended updates the next.
            half = (leaf & -leaf) * _LEAF
            a, n = shift(column, j - half * height), half if half < width - j else width - j
            _subtract_product(frame[_BLAS], shift(column, j), height, 1.0, a, height, height - j, n, half)
        pivot, unknown, at = column[j], unknowns[j], first * height
        while at < j * height:
            pivot -= block[at + j] * block[at + j]
            at += height
        if not pivot > reals(frame[_FLOORS])[unknown]:
            if not pivot >= reals(frame[_LOWEST])[unknown]:
                return j
            pivot, integers(frame[_HELD])[unknown] = reals(frame[_SUBSTITUTES])[unknown], 1
        if not 0.0 < pivot < math.inf:
            return j
        scale, i = 1.0 / math.sqrt(pivot), j + 1
        while i < height:
            x, at = load(column, i, height - i), first * height
            while at < j * height:
                x = axpy(-block[at + j], load(block, at + i, height - i), x)
                at += height
            store(column, i, height - i, axpy(scale, x, splat(0.0)))
            i += WIDTH
        column[j] = scale
    return width


@ordered_kernel
def _factorize(table: int, zero: int, panels: int, sums: int, scratch: int) -> None:
    """Its sums are the panel to go on with, and one more than the unknown that failed, if any did."""
    frame = words(table)
    column_starts, row_starts = words(frame[_COLUMN_STARTS]), words(frame[_ROW_STARTS])
    update_starts, updates = words(frame[_UPDATE_STARTS]), words(frame[_UPDATES])
    panel, work = frame[_FIRST_PANEL], 0
    while panel < panels and work < frame[_ALLOWED_WORK]:
        first, block = column_starts[panel], reals(frame[_FACTOR], words(frame[_VALUE_STARTS])[panel])
        width, height = column_starts[panel + 1] - first, row_starts[panel + 1] - row_starts[panel]
        for i in range(height):
            integers(frame[_PLACES])[integers(frame[_ROWS])[row_starts[panel] + i]] = i
        for i in range(width * height):
            block[i] = 0.0
        _assemble(table, panel, block, height)
        for k in range(update_starts[panel], update_starts[panel + 1]):
            work += _update(table, updates[2 * k], updates[2 * k + 1], block, height, first + width - 1)
        unknowns = shift(words(frame[_UNKNOWNS]), first)
        failed = _eliminate(table, block, height, width, unknowns)
        if failed < width:
            reals(sums)[1] = unknowns[failed] + 1
            return
        work += width * width * height
        panel += 1
    reals(sums)[0] = panel


def factorized(
    panels: Supernodes,
    unknowns: np.ndarray,
    values: np.ndarray,
    pivots: list[np.ndarray],
    check_time: Callable[[], object],
) -> tuple[np.ndarray, np.ndarray]:
    """The factor's entries, and which unknowns are held. `pivots` are floors, lowest and substitutes."""
    pattern, rows, tallest = panels.pattern, panels.rows, int(panels.heights.max(initial=0))
    factor, held = empty(panels.entries), np.zeros(pattern.unknowns, np.int32)
    blas = np.zeros(_SIZES + 5, np.int64)
    blas[:_MINUS_ONE], blas.view(float)[_MINUS_ONE] = (_gemm_address(), ord("N"), ord("T")), -1.0
    frame: list[np.ndarray | int] = [pattern.indptr, pattern.indices, pattern.block_starts, values]
    frame += [panels.order, panels.rank, panels.node_starts, panels.bounds, panels.column_starts]
    frame += [panels.row_starts, panels.value_starts, *rows, factor, unknowns, *pivots, held]
    frame += [np.empty_like(held), np.empty(tallest, np.int32), empty(tallest * _STRIP), blas]
    done, count = 0, len(panels.widths)
    # BLAS's threads would make the rounding depend on their number.
    with limited_blas(keep_numpy_threads=False):
        while done < count:
            check_time()
            done, failed, _ = map(int, run_once(_factorize, count, [*frame, done, _WORK_PER_CALL]))
            if failed:
                raise SetupFailed(
                    f"the matrix is not positive definite, or not finite, at unknown {failed - 1}"
                )
    return factor, held.astype(bool)
