"""What generated kernels call: their decorators, pointers, and SIMD routines on a tile of rows."""

from .elementary import exp_below, log_of_base, logcosh, sigmoid, softplus, times, xlogx
from .items import item_kernel
from .pointers import complexes, integers, reals, shift, words
from .store import kernel, ordered_kernel
from .tiles import (
    gram,
    gram_complex,
    read_ahead,
    repeat_column,
    repeat_column_complex,
    repeat_row,
    repeat_row_complex,
    row_dot,
    row_product,
    row_product_complex,
    row_sums,
    row_sums_complex,
    sparse_rows,
    sparse_rows_complex,
    transposed,
)

__all__ = [
    "complexes",
    "exp_below",
    "gram",
    "gram_complex",
    "integers",
    "item_kernel",
    "kernel",
    "log_of_base",
    "logcosh",
    "ordered_kernel",
    "read_ahead",
    "reals",
    "repeat_column",
    "repeat_column_complex",
    "repeat_row",
    "repeat_row_complex",
    "row_dot",
    "row_product",
    "row_product_complex",
    "row_sums",
    "row_sums_complex",
    "shift",
    "sigmoid",
    "softplus",
    "sparse_rows",
    "sparse_rows_complex",
    "times",
    "transposed",
    "words",
    "xlogx",
]
