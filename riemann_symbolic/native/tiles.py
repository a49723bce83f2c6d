"""Products and broadcasts on a tile of row-major rows. Real ones use SIMD lanes; complex ones plain loops."""

from __future__ import annotations

from typing import Any

from .lanes import WIDTH, axpy, fma, load, plus_i_times, splat, store, total, zeros_for
from .pointers import prefetch, shift
from .store import helper, inlined

Pointer = Any
_AHEAD = 8


@inlined
def row_times(data: Pointer, indices: Pointer, k: int, end: int, x: Pointer, p: int, j: int) -> Any:
    """Entries k to `end` of a sparse row, times the columns of x from j on. Two sums hide the latency."""
    even = odd = zeros_for(x)
    while k + 1 < end:
        even = axpy(data[k], load(x, indices[k] * p + j, p - j), even)
        odd = axpy(data[k + 1], load(x, indices[k + 1] * p + j, p - j), odd)
        k += 2
    if k < end:
        even = axpy(data[k], load(x, indices[k] * p + j, p - j), even)
    return axpy(1.0, odd, even)


@inlined
def complex_row_times(data: Pointer, indices: Pointer, k: int, end: int, x: Pointer, p: int, j: int) -> Any:
    """The same for complex numbers that are given as pairs of reals, which p and j count."""
    real = imaginary = zeros_for(x)
    while k < end:
        row = load(x, indices[k] * p + j, p - j)
        real, imaginary = axpy(data[2 * k], row, real), axpy(data[2 * k + 1], row, imaginary)
        k += 1
    return plus_i_times(real, imaginary)


@helper
def sparse_rows(
    out: Pointer, indptr: Pointer, indices: Pointer, data: Pointer, x: Pointer, lo: int, rows: int, p: int
) -> None:
    j = 0
    while j + WIDTH < p:
        for i in range(rows):
            first = second = splat(0.0)
            k, end = indptr[lo + i], indptr[lo + i + 1]
            while k < end:
                place = indices[k] * p + j
                first = axpy(data[k], load(x, place, WIDTH), first)
                second = axpy(data[k], load(x, place + WIDTH, p - j - WIDTH), second)
                k += 1
            store(out, i * p + j, WIDTH, first)
            store(out, i * p + j + WIDTH, p - j - WIDTH, second)
        j += 2 * WIDTH
    if j < p:
        for i in range(rows):
            store(
                out, i * p + j, p - j, row_times(data, indices, indptr[lo + i], indptr[lo + i + 1], x, p, j)
            )


@helper
def row_product(out: Pointer, x: Pointer, small: Pointer, rows: int, p: int, q: int) -> None:
    """Eight rows of `small` stay in registers. Those beyond its end are zero, and meet x's last column."""
    zero = splat(0.0)
    for j in range(0, q, WIDTH):
        for k in range(0, p, 8):
            last, left, at = p - 1 - k, q - j, k * q + j
            s0, s1 = load(small, at, left), load(small, at + q, left * (last > 0))
            s2, s3 = load(small, at + 2 * q, left * (last > 1)), load(small, at + 3 * q, left * (last > 2))
            s4, s5 = load(small, at + 4 * q, left * (last > 3)), load(small, at + 5 * q, left * (last > 4))
            s6, s7 = load(small, at + 6 * q, left * (last > 5)), load(small, at + 7 * q, left * (last > 6))
            b, c, d, e, f, g, h = _columns(last)
            i = 0
            while i < rows:
                row = shift(x, i * p + k)
                # The next tile arrives while this one is worked on.
                prefetch(row, rows * p)
                value = load(out, i * q + j, left) if k else zero
                value = axpy(row[d], s3, axpy(row[c], s2, axpy(row[b], s1, axpy(row[0], s0, value))))
                if last > 3:
                    value = axpy(row[h], s7, axpy(row[g], s6, axpy(row[f], s5, axpy(row[e], s4, value))))
                store(out, i * q + j, left, value)
                i += 1


@inlined
def _columns(last: int) -> tuple[int, ...]:
    return min(1, last), min(2, last), min(3, last), min(4, last), min(5, last), min(6, last), min(7, last)


@inlined
def _add_to(out: Pointer, place: int, count: int, value: Any) -> None:
    store(out, place, count, axpy(1.0, value, load(out, place, count)))


@helper
def gram(out: Pointer, x: Pointer, y: Pointer, rows: int, p: int, q: int) -> None:
    """out += xᵀy, eight rows of it at a time."""
    for j in range(0, q, WIDTH):
        for k in range(0, p, 8):
            last, left, at = p - 1 - k, q - j, k * q + j
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0.0)
            b, c, d, e, f, g, h = _columns(last)
            i = 0
            while i < rows:
                row, other = shift(x, i * p + k), load(y, i * q + j, left)
                prefetch(row, rows * p)
                prefetch(y, (rows + i) * q + j)
                s0, s1 = axpy(row[0], other, s0), axpy(row[b], other, s1)
                s2, s3 = axpy(row[c], other, s2), axpy(row[d], other, s3)
                if last > 3:
                    s4, s5 = axpy(row[e], other, s4), axpy(row[f], other, s5)
                    s6, s7 = axpy(row[g], other, s6), axpy(row[h], other, s7)
                i += 1
            _add_to(out, at, left, s0)
            _add_to(out, at + q, left * (last > 0), s1)
            _add_to(out, at + 2 * q, left * (last > 1), s2)
            _add_to(out, at + 3 * q, left * (last > 2), s3)
            _add_to(out, at + 4 * q, left * (last > 3), s4)
            _add_to(out, at + 5 * q, left * (last > 4), s5)
            _add_to(out, at + 6 * q, left * (last > 5), s6)
            _add_to(out, at + 7 * q, left * (last > 6), s7)


@helper
def row_sums(out: Pointer, x: Pointer, rows: int, p: int) -> None:
    for i in range(rows):
        acc = splat(0.0)
        for j in range(0, p, WIDTH):
            acc = axpy(1.0, load(x, i * p + j, p - j), acc)
        out[i] = total(acc)


@inlined
def row_dot(x: Pointer, i: int, y: Pointer, j: int, p: int) -> float:
    """Row i of x times row j of y."""
    acc, k = fma(load(x, i * p, p), load(y, j * p, p), splat(0.0)), WIDTH
    while k < p:
        acc = fma(load(x, i * p + k, p - k), load(y, j * p + k, p - k), acc)
        k += WIDTH
    return total(acc)


@inlined
def read_ahead(x: Pointer, indices: Pointer, k: int, stop: int, p: int) -> None:
    """Asks for a row that a later index picks. On a random mask this was measured to save a third."""
    row = indices[min(k + _AHEAD, stop - 1)]
    prefetch(x, row * p)
    prefetch(x, row * p + p - 1)


@helper
def repeat_row(out: Pointer, row: Pointer, rows: int, p: int) -> None:
    for j in range(0, p, WIDTH):
        part = load(row, j, p - j)
        for i in range(rows):
            store(out, i * p + j, p - j, part)


@helper
def repeat_column(out: Pointer, column: Pointer, rows: int, p: int) -> None:
    for j in range(0, p, WIDTH):
        for i in range(rows):
            store(out, i * p + j, p - j, splat(column[i]))


@helper
def transposed(out: Pointer, x: Pointer, rows: int, p: int) -> None:
    for i in range(rows):
        for j in range(p):
            out[i * p + j] = x[j * rows + i]


@helper
def sparse_rows_complex(
    out: Pointer, indptr: Pointer, indices: Pointer, data: Pointer, x: Pointer, lo: int, rows: int, p: int
) -> None:
    for i in range(rows):
        for j in range(p):
            acc = 0j
            k, end = indptr[lo + i], indptr[lo + i + 1]
            while k < end:
                acc += data[k] * x[indices[k] * p + j]
                k += 1
            out[i * p + j] = acc


@helper
def row_product_complex(out: Pointer, x: Pointer, small: Pointer, rows: int, p: int, q: int) -> None:
    for i in range(rows):
        for j in range(q):
            acc = 0j
            for k in range(p):
                acc += x[i * p + k] * small[k * q + j]
            out[i * q + j] = acc


@helper
def gram_complex(out: Pointer, x: Pointer, y: Pointer, rows: int, p: int, q: int) -> None:
    for k in range(p):
        for j in range(q):
            acc = 0j
            for i in range(rows):
                acc += x[i * p + k] * y[i * q + j]
            out[k * q + j] += acc


@helper
def row_sums_complex(out: Pointer, x: Pointer, rows: int, p: int) -> None:
    for i in range(rows):
        acc = 0j
        for j in range(p):
            acc += x[i * p + j]
        out[i] = acc


@helper
def repeat_row_complex(out: Pointer, row: Pointer, rows: int, p: int) -> None:
    for k in range(rows * p):
        out[k] = row[k % p]


@helper
def repeat_column_complex(out: Pointer, column: Pointer, rows: int, p: int) -> None:
    for k in range(rows * p):
        out[k] = column[k // p]
