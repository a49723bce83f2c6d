"""Sparse matrices listed an entry to a line: the edges of a graph, and triplets."""

import re

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..errors import DataError
from .checks import require_sparse_memory
from .delimited import Line, Rows, find_rows
from .text import quote
from .triangles import mirrored


def read_edges(text: bytes, first_index: int) -> csr_array:
    """The symmetric adjacency matrix of lines `i j` or `i j weight`, below an optional `nodes edges`."""
    rows = find_rows(text)
    sizes, values = _sizes_and_entries(rows, 2, first_index)
    if values.shape[1] not in (2, 3) or values.dtype.kind == "c":
        raise DataError(f"{_shown(rows.lines[0])}: an edge is 'i j' or 'i j weight', with a real weight")
    ends = _indices(rows, values, first_index, (sizes[0], sizes[0]) if sizes else None)
    nodes = sizes[0] if sizes else int(ends.max()) + 1
    require_sparse_memory((nodes, nodes), 2 * len(ends))
    weights = values[:, 2] if values.shape[1] == 3 else np.ones(len(ends))
    low, high = ends.min(axis=1), ends.max(axis=1)
    order = np.lexsort((ends[:, 0], low, high))
    before, after = order[:-1], order[1:]
    repeats = (low[before] == low[after]) & (high[before] == high[after])
    # An edge may be listed from both ends. Other repeats could mean a sum, or a directed graph.
    is_mirror = (ends[before, 0] != ends[after, 0]) & (weights[before] == weights[after])
    if values.shape[1] == 3 and (clashes := np.flatnonzero(repeats & ~is_mirror)).size:
        one, other = sorted(rows.lines[k[clashes[0]]] for k in (before, after))
        raise DataError(
            f"{_shown(one)} and {_shown(other)}: the edge is weighted twice; "
            "merge the lines, or pass format='triplets' for a directed graph"
        )
    kept = np.delete(order, np.flatnonzero(repeats) + 1)
    return csr_array(
        mirrored(coo_array((weights[kept], (high[kept], low[kept])), (nodes, nodes)), "symmetric")
    )


def read_triplets(text: bytes, first_index: int) -> csr_array:
    """Lines `i j value` or `i j real imaginary`, below an optional `rows columns entries`. Repeats add up."""
    rows = find_rows(text)
    sizes, values = _sizes_and_entries(rows, 3, first_index)
    if values.shape[1] not in (3, 4):
        raise DataError(f"{_shown(rows.lines[0])}: a triplet is 'row column value'; try format='edges'")
    declared = (sizes[0], sizes[1]) if sizes else None
    positions = _indices(rows, values, first_index, declared)
    shape = declared or tuple((positions.max(axis=0) + 1).tolist())
    require_sparse_memory(shape, len(values))
    entries = values[:, 2] if values.shape[1] == 3 else values[:, 2] + 1j * values[:, 3]
    return csr_array(coo_array((entries, tuple(positions.T)), shape))


def _sizes_and_entries(rows: Rows, length: int, first_index: int) -> tuple[list[int] | None, np.ndarray]:
    """A size line has `length` numbers, of which the last counts the entries. It is taken off `rows`."""
    _check_column_order(rows.header)
    first, *rest = rows.lines
    cells = rows.cells(first[1])
    if not rest or len(cells) != length or not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return None, rows.values(None)
    sizes = [int(cell) for cell in cells]
    values = Rows(rest, rows.separator, []).values(None)
    if values.shape[1] == length:  # it has the form of an entry too
        bounds = np.array(sizes[:-1]) + first_index
        if (values[:, :2].real >= bounds).any() or sizes[-1] == 0:
            return None, rows.values(None)
        if sizes[-1] != len(rest):
            raise DataError(
                f"{_shown(first)}: as a size line it promises {sizes[-1]} entries, and {len(rest)} follow; "
                "if it is an entry, move it to the end"
            )
        has_decimals = any("." in line for _, line in rest)
        if not has_decimals and _passes_for_an_entry(sizes, values):
            raise DataError(
                f"{_shown(first)}, which may be a size line or an entry; move an entry to the end, or "
                + ("give every edge a weight" if length == 2 else "write the values with a decimal point")
            )
    elif sizes[-1] != len(rest):
        cause = "the file is truncated" if len(rest) < sizes[-1] else "the file has too many entries"
        raise DataError(f"{cause}: line {first[0]} promises {sizes[-1]}, and {len(rest)} follow")
    rows.lines = rest
    return sizes, values


def _check_column_order(header: list[str]) -> None:
    names = [name.lower() for name in header]
    is_transposed = names[:2] in (["j", "i"], ["col", "row"], ["column", "row"])
    has_early_value = any(re.fullmatch("val(ue)?|weight|data", name) for name in names[:2])
    if is_transposed or (len(names) == 3 and has_early_value):
        raise DataError(f"its columns are {', '.join(header)}; put them in the order row, column, value")


def _passes_for_an_entry(sizes: list[int], values: np.ndarray) -> bool:
    """Whether a line with the right count for a size line would also fit among the other entries."""
    if len(sizes) == 2:
        return sizes[1] <= sizes[0] and not (np.sort(values) == sorted(sizes)).all(axis=1).any()
    is_listed = (values[:, :2] == sizes[:2]).all(axis=1).any()
    return not is_listed and bool((values[:, 2] == sizes[2]).any())


def _indices(rows: Rows, values: np.ndarray, first_index: int, shape: tuple[int, int] | None) -> np.ndarray:
    pairs = values[:, :2].real - first_index
    faults = {
        "an index is not a whole number": (values[:, :2] != np.round(values[:, :2].real)) | (pairs > 2**53),
        f"indices start at {first_index}"
        + ("; if they start at 0, add '-from-0' to the format" if first_index else ""): pairs < 0,
        f"an index is beyond the declared shape {shape}": pairs >= np.array(shape or np.inf),
    }
    for cause, is_faulty in faults.items():
        if is_faulty.any():
            raise DataError(f"{_shown(rows.lines[is_faulty.any(axis=1).argmax()])}: {cause}")
    return pairs.astype(np.int64)


def _shown(line: Line) -> str:
    return f"line {line[0]} is {quote(line[1])}"
