"""Products of two or three sparse matrices, on several threads.

SciPy's take two passes each, on one thread, and would store R·A on the way to R·A·P.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ...compiler.assembly.linear_maps import arrays_of
from ...errors import TooLarge
from ...native.launch import run_once
from ...native.pointers import integers, reals, words
from ...native.store import ordered_kernel
from ..costs import SHARED_FROM

# Blocks of rows, each with its own room in the output.
_BLOCKS = 4


@ordered_kernel
def _multiply(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """A row's entries are gathered in a list. `place` says where each column last stood in such a list."""
    frame = words(table)
    a_ptr, a_index, a_data = integers(frame[0]), integers(frame[1]), reals(frame[2])
    b_ptr, b_index, b_data = integers(frame[3]), integers(frame[4]), reals(frame[5])
    c_ptr, c_index, c_data = integers(frame[6]), integers(frame[7]), reals(frame[8])
    lengths, bounds, totals = integers(frame[9]), words(frame[12]), words(frame[13])
    room, middle, columns, has_third = frame[14], frame[15], frame[16], frame[17]
    values, listed, place = reals(scratch), integers(scratch, middle), words(scratch, 2 * middle)
    final = words(scratch, 3 * middle)
    for k in range(middle + columns):
        place[k] = -1
    seen = 0
    for block in range(start, stop):
        indices, data, used = integers(frame[10], block * room // 2), reals(frame[11], block * room), 0
        for k in range(columns if has_third else 0):
            final[k] = -1
        for i in range(bounds[block], bounds[block + 1]):
            count, first = 0, used
            for e in range(a_ptr[i], a_ptr[i + 1]):
                k, end, weight = b_ptr[a_index[e]], b_ptr[a_index[e] + 1], a_data[e]
                while k < end:
                    j, spot = b_index[k], place[b_index[k]] - seen
                    if spot < 0:
                        place[j], listed[count], values[count], count = (
                            seen + count,
                            j,
                            weight * b_data[k],
                            count + 1,
                        )
                    else:
                        values[spot] += weight * b_data[k]
                    k += 1
            seen += count
            if used + (columns if has_third else count) > room:
                used = -1
                break
            for e in range(count):
                if not has_third:
                    indices[used], data[used], used = listed[e], values[e], used + 1
                    continue
                k, end, weight = c_ptr[listed[e]], c_ptr[listed[e] + 1], values[e]
                while k < end:
                    j = c_index[k]
                    if final[j] < first:
                        final[j], indices[used], data[used], used = used, j, weight * c_data[k], used + 1
                    else:
                        data[final[j]] += weight * c_data[k]
                    k += 1
            lengths[i + 1] = used - first
        totals[block] = used


def product(a: csr_array, b: csr_array, c: csr_array | None = None) -> csr_array:
    rows, middle, columns = a.shape[0], b.shape[1], (b if c is None else c).shape[1]
    given = [array for matrix in (a, b, b if c is None else c) for array in arrays_of(csr_array(matrix))]
    work = a.nnz * b.nnz // max(b.shape[0], 1)
    blocks = _BLOCKS if work > SHARED_FROM else 1
    bounds, totals, indptr = (
        np.arange(blocks + 1) * rows // blocks,
        np.zeros(blocks, np.int64),
        np.zeros(rows + 1, np.int32),
    )
    # Memory that is not written costs nothing, so the first guess is generous.
    room = 2 * (max(a.nnz, b.nnz) // blocks + columns)
    while True:
        indices, data = np.empty((blocks, room), np.int32), np.empty((blocks, room))
        arguments = [*given, indptr, indices, data, bounds, totals, room, middle, columns, c is not None]
        # So little work gives few chunks, each of which must clear its scratch.
        run_once(_multiply, blocks, arguments, min(work, SHARED_FROM), scratch=3 * middle + columns + 16)
        if totals.min() >= 0:
            break
        room *= 4
    if totals.sum() >= 2**31:
        raise TooLarge("a coarse matrix would overflow 32-bit integers")
    joined = (
        np.concatenate([block[:total] for block, total in zip(array, totals, strict=True)])
        for array in (data, indices)
    )
    return csr_array((*joined, np.cumsum(indptr, dtype=np.int32)), shape=(rows, columns))
