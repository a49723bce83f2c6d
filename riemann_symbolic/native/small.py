"""Products and inverses for many small matrices at once.

LAPACK spends longer on taking a call than on a 3 × 3 matrix. A tile is a real array (rows, cols, items) that
fits in the cache. Each SIMD lane has an item of its own, so two short kernels serve every size.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .lanes import WIDTH, fma, load, splat, store
from .pointers import reals
from .store import entry_point

Array = np.ndarray
_TILE_ENTRIES = 2**14


def real_order(*stacks: Array) -> int:
    """The longest side of these stacks' items, once they are in tiles."""
    return max(max(stack.shape[-2:]) for stack in stacks) * (1 + any(map(np.iscomplexobj, stacks)))


def in_tiles(job: Callable[..., Array], *stacks: Array) -> Array:
    """`job` maps tiles to one of the same shape. In them, an entry a + ib is [[a, −b], [b, a]]."""
    count, is_complex = len(stacks[0]), any(map(np.iscomplexobj, stacks))
    # An odd number of cache lines, so that an item's entries do not compete for one place in the cache.
    width = WIDTH * (max(_TILE_ENTRIES // real_order(*stacks) ** 2 // WIDTH, 4) | 1)
    result = np.empty(stacks[0].shape, np.complex128 if is_complex else np.float64)
    with np.errstate(all="ignore"):
        for start in range(0, count, width):
            tile = job(*(_tile(stack[start : start + width], is_complex) for stack in stacks))
            if is_complex:
                tile = tile[::2, ::2] + 1j * tile[1::2, ::2]
            result[start : start + width] = tile.transpose(2, 0, 1)
    return result


def _tile(items: Array, is_complex: bool) -> Array:
    items = items.transpose(1, 2, 0)
    if not is_complex:
        return np.array(items, np.float64, order="C")
    tile = np.empty((2 * items.shape[0], 2 * items.shape[1], items.shape[2]))
    tile[::2, ::2] = tile[1::2, 1::2] = items.real
    tile[1::2, ::2], tile[::2, 1::2] = items.imag, -items.imag
    return tile


def diagonal(tile: Array) -> Array:
    """A view that can be written to."""
    return np.einsum("iit->it", tile)


def squared_norms(tile: Array) -> Array:
    return np.einsum("ijt,ijt->t", tile, tile)


def product(a: Array, b: Array, onto: Array | None = None) -> Array:
    """a·b, which is added to `onto` if that is given."""
    out = np.empty((len(a), *b.shape[1:])) if onto is None else onto
    multiply = entry_point(_multiply, "(" + "float64[:, :, ::1], " * 3 + "boolean)")
    multiply(np.ascontiguousarray(a), np.ascontiguousarray(b), out, onto is not None)
    return out


def inverse(a: Array) -> Array:
    """Where a is singular, it is not finite."""
    out = np.zeros(a.shape)
    diagonal(out)[...] = 1
    eliminate = entry_point(_eliminate, "(float64[:, :, ::1], float64[:, :, ::1], float64[::1])")
    eliminate(np.array(a, order="C"), out, np.empty(a.shape[2]))
    return out


def _multiply(a: Array, b: Array, out: Array, adds: bool) -> None:
    rows, inner, count = a.shape
    cols, left, right, target = b.shape[1], reals(a.ctypes.data), reals(b.ctypes.data), reals(out.ctypes.data)
    for t in range(0, count, WIDTH):
        rest = count - t
        for i in range(rows):
            for j in range(cols):
                place = (i * cols + j) * count + t
                total = load(target, place, rest) if adds else splat(0.0)
                for k in range(inner):
                    factor = load(left, (i * inner + k) * count + t, rest)
                    total = fma(factor, load(right, (k * cols + j) * count + t, rest), total)
                store(target, place, rest, total)


def _eliminate(a: Array, b: Array, factor: Array) -> None:
    """Gauss-Jordan with row pivoting. Rows are exchanged by selection, so all lanes take the same path."""
    n, cols, count = b.shape
    for c in range(n):
        for r in range(c + 1, n):
            for t in range(count):
                factor[t] = -1.0 if abs(a[r, c, t]) > abs(a[c, c, t]) else 1.0
            for j in range(c, n + cols):
                side, k = (a, j) if j < n else (b, j - n)
                for t in range(count):
                    upper, lower, stays = side[c, k, t], side[r, k, t], factor[t] > 0
                    side[c, k, t], side[r, k, t] = upper if stays else lower, lower if stays else upper
        for t in range(count):
            factor[t] = 1 / a[c, c, t]
        for j in range(c + 1, n + cols):
            side, k = (a, j) if j < n else (b, j - n)
            for t in range(count):
                side[c, k, t] *= factor[t]
            for r in range(n):
                if r != c:
                    for t in range(count):
                        side[r, k, t] -= a[r, c, t] * side[c, k, t]
