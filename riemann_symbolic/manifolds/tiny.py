"""Compiled retractions to XᴴX = I, for stacks of tiny items.

Each shape has kernels of its own, so that their loops unroll and an item stays in registers.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..native.launch import run_once
from ..native.pointers import complexes, local_like, reals, shift, words
from ..native.store import Kernel, ordered_kernel
from .base import Array

Maker = Callable[[int, int, Any], Callable[..., None]]
# Beyond this many real entries, unrolling takes too long.
_MOST_ENTRIES = 64
# Squares of ‖YᴴY − I‖. From the first, one step leaves only rounding; beyond the second, Y is scaled first.
_LAST_STEP, _FAR = 1e-11, 0.25
# The polar iteration converges for squared singular values up to 7/3. A step nearly doubles a small one.
_LARGEST_SQUARE, _MOST_STEPS = 1.7, 20
# The share of a column's square that Gram and Schmidt must leave.
_INDEPENDENT = 1e-12


def is_tiny(y: Array) -> bool:
    return y.ndim == 3 and y.shape[1] * y.shape[2] * (1 + np.iscomplexobj(y)) <= _MOST_ENTRIES


def turns_in_a_plane(x: Array) -> bool:
    """Whether x is a stack on which every skew Ω has Ω³ = −θ²Ω."""
    return x.ndim == 3 and x.shape[1] <= 3 and not np.iscomplexobj(x)


def orthonormalized(y: Array, triangular: bool) -> Array:
    """An item whose columns are nearly dependent comes back as NaN."""
    return _run(_gram_schmidt if triangular else _polar, y.shape, y)


def turned(x: Array, v: Array, by_cayley: bool) -> Array:
    """expm(Ω)·X or its Cayley approximation, if x `turns_in_a_plane`."""
    return _run(_turn, x.shape, x, v, option=by_cayley)


def determinants(x: Array) -> Array:
    """If x `turns_in_a_plane`."""
    return _run(_determinant, (len(x),), x)


def _run(maker: Maker, shape: tuple[int, ...], *stacks: Array, option: int = 0) -> Array:
    is_complex = np.iscomplexobj(stacks[0])
    out = np.empty(shape, np.complex128 if is_complex else np.float64)
    count, rows, cols = stacks[0].shape
    arrays = [np.ascontiguousarray(np.broadcast_to(a, stacks[0].shape), out.dtype) for a in stacks]
    run_once(_kernel(maker, rows, cols, is_complex), count, [out, *arrays, option], count * rows * cols**2)
    return out


@functools.cache
def _kernel(maker: Maker, rows: int, cols: int, is_complex: bool) -> Kernel:
    function = maker(rows, cols, complexes if is_complex else reals)
    # The store and the linker tell functions apart by their names.
    function.__name__ = function.__qualname__ = f"{maker.__name__}_{rows}x{cols}{'_complex' * is_complex}"
    return ordered_kernel(function)


def _polar(rows: int, cols: int, numbers: Any) -> Callable[..., None]:
    """Y ← Y·(I − D/2 + 3D²/8), the start of the series of Y·(I + D)^−½, where D = YᴴY − I."""
    size, square = rows * cols, cols * cols

    def polar(frame: int, start: int, stop: int, sums: int, scratch: int) -> None:
        out, source = numbers(words(frame)[0]), numbers(words(frame)[1])
        y, row = local_like(out, size), local_like(out, cols)
        defect, change = local_like(out, square), local_like(out, square)
        for item in range(start, stop):
            for e in range(size):
                y[e] = source[item * size + e]
            mark = math.nan
            for step in range(_MOST_STEPS):
                distance, gram_size = 0.0, 0.0
                for i in range(cols):
                    for j in range(cols):
                        total = y[i].conjugate() * y[j]
                        for k in range(1, rows):
                            total += y[k * cols + i].conjugate() * y[k * cols + j]
                        gram_size += (total.conjugate() * total).real
                        defect[i * cols + j] = total = total - (i == j)
                        distance += (total.conjugate() * total).real
                if step == 0 and distance > _FAR:
                    scale = math.sqrt(_LARGEST_SQUARE / math.sqrt(gram_size))
                    for e in range(size):
                        y[e] *= scale
                    continue
                for i in range(cols):
                    for j in range(cols):
                        total = defect[i * cols] * defect[j]
                        for k in range(1, cols):
                            total += defect[i * cols + k] * defect[k * cols + j]
                        change[i * cols + j] = 0.375 * total - 0.5 * defect[i * cols + j]
                for i in range(rows):
                    for j in range(cols):
                        row[j] = y[i * cols + j]
                    for j in range(cols):
                        for k in range(cols):
                            y[i * cols + j] += row[k] * change[k * cols + j]
                if distance <= _LAST_STEP:
                    mark = 1.0
                    break
            for e in range(size):
                out[item * size + e] = mark * y[e]

    return polar


def _gram_schmidt(rows: int, cols: int, numbers: Any) -> Callable[..., None]:
    """Twice for each column."""
    size = rows * cols

    def gram_schmidt(frame: int, start: int, stop: int, sums: int, scratch: int) -> None:
        out, source = numbers(words(frame)[0]), numbers(words(frame)[1])
        column = local_like(out, rows)
        for item in range(start, stop):
            q = shift(out, item * size)
            for j in range(cols):
                before, after = 0.0, 0.0
                for i in range(rows):
                    column[i] = source[item * size + i * cols + j]
                    before += (column[i].conjugate() * column[i]).real
                for _ in range(2):
                    for k in range(j):
                        overlap = q[k].conjugate() * column[0]
                        for i in range(1, rows):
                            overlap += q[i * cols + k].conjugate() * column[i]
                        for i in range(rows):
                            column[i] -= overlap * q[i * cols + k]
                for i in range(rows):
                    after += (column[i].conjugate() * column[i]).real
                scale = 1 / math.sqrt(after) if after > _INDEPENDENT * before else math.nan
                for i in range(rows):
                    q[i * cols + j] = scale * column[i]

    return gram_schmidt


def _turn(rows: int, cols: int, numbers: Any) -> Callable[..., None]:
    """Rodrigues' formula, for Ω = WXᵀ − XWᵀ and W = V − XXᵀV/2."""
    size, square = rows * cols, rows * rows

    def turn(frame: int, start: int, stop: int, sums: int, scratch: int) -> None:
        out, by_cayley = numbers(words(frame)[0]), words(frame)[3]
        w, moved, skew = local_like(out, size), local_like(out, size), local_like(out, square)
        for item in range(start, stop):
            x, v = numbers(words(frame)[1], item * size), numbers(words(frame)[2], item * size)
            for e in range(size):
                w[e], moved[e] = v[e], 0.0
            for j in range(cols):
                for k in range(cols):
                    overlap = 0.0
                    for i in range(rows):
                        overlap += x[i * cols + k] * v[i * cols + j]
                    for i in range(rows):
                        w[i * cols + j] -= x[i * cols + k] * overlap / 2
            squared_angle = 0.0
            for i in range(rows):
                skew[i * rows + i] = 0.0
                for k in range(i):
                    entry = 0.0
                    for j in range(cols):
                        entry += w[i * cols + j] * x[k * cols + j] - x[i * cols + j] * w[k * cols + j]
                    skew[i * rows + k], skew[k * rows + i] = entry, -entry
                    squared_angle += entry * entry
            first = 1 / (1 + squared_angle / 4)
            second = first / 2
            if not by_cayley and squared_angle > 0:
                half = math.sqrt(squared_angle) / 2
                ratio = math.sin(half) / half
                first, second = ratio * math.cos(half), ratio * ratio / 2
            for j in range(cols):
                for i in range(rows):
                    for k in range(rows):
                        moved[i * cols + j] += skew[i * rows + k] * x[k * cols + j]
                for i in range(rows):
                    total = x[i * cols + j] + first * moved[i * cols + j]
                    for k in range(rows):
                        total += second * skew[i * rows + k] * moved[k * cols + j]
                    out[item * size + i * cols + j] = total

    return turn


def _determinant(rows: int, cols: int, numbers: Any) -> Callable[..., None]:
    def determinant(frame: int, start: int, stop: int, sums: int, scratch: int) -> None:
        out = numbers(words(frame)[0])
        for item in range(start, stop):
            x = numbers(words(frame)[1], item * rows * cols)
            if rows == 3:
                minors = x[4] * x[8] - x[5] * x[7], x[5] * x[6] - x[3] * x[8], x[3] * x[7] - x[4] * x[6]
                out[item] = x[0] * minors[0] + x[1] * minors[1] + x[2] * minors[2]
            else:
                out[item] = x[0] * x[3] - x[1] * x[2] if rows == 2 else x[0]

    return determinant
