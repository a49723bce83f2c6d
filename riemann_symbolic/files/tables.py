"""Dense tables, and the files that only look like one."""

import re

import numpy as np

from ..errors import DataError
from .delimited import EDGE_LIST_HINT, Rows, find_rows
from .spelling import is_text
from .text import quote


def read_table(text: bytes, is_declared: bool, decimal: str | None = None) -> np.ndarray:
    """`is_declared` says that the user has called it a table, so that no resemblance counts against it."""
    rows = find_rows(text, decimal)
    if not is_declared:
        _refuse_column_of_decimal_commas(rows)
    skipped_columns = _label_columns(rows)
    values = rows.values(decimal, skipped_columns)
    width = skipped_columns + values.shape[1]
    if rows.separator != " " and len(rows.header) > width and rows.lines[0][1].count(rows.separator) >= width:
        raise DataError(f"the column {quote(rows.header[width])} is empty; fill it or delete it")
    if not is_declared and not skipped_columns:
        _refuse_numbered_header(rows, values)
        _refuse_entry_list(values)
    return values


def _label_columns(rows: Rows) -> int:
    """How many columns on the left are empty or name the rows. A numbered header is moved out of the data."""
    first = rows.cells(rows.lines[0][1])
    if first and not first[0] and not rows.header and len(rows.lines) > 1:
        is_numbered = len(first) > 1 and (_counts(first[1:]) or first[1:] == _column(rows, 0)[1:])
        if is_numbered and _are_labels(_column(rows, 0)[1:], first[1:]):
            rows.header, rows.lines = first, rows.lines[1:]
            return 1
    empty = 0
    while empty < len(first) and not first[empty] and not any(_column(rows, empty)):
        empty += 1
    if len(first) < empty + 2:
        return empty
    header = rows.header[empty:]
    # pandas and R leave the corner blank; R's write.table leaves it out, and quotes the labels.
    has_corner = (len(header) == len(first) - empty and not header[0]) or (
        len(header) == len(first) - 1 and rows.lines[0][1].startswith('"') and rows.lines[0][1][-1] != '"'
    )
    if has_corner:
        if not _are_labels(_column(rows, empty), header[1:]):
            raise DataError("the first column has no name, so it may be labels or data; name it or delete it")
        return empty + 1
    is_named = is_text(first[empty]) and all(map(is_text, _column(rows, empty)))
    return empty + is_named


def _column(rows: Rows, index: int) -> list[str]:
    return ["".join(rows.cells(line)[index : index + 1]) for _, line in rows.lines]


def _counts(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return any(all(cell == str(k) for k, cell in enumerate(cells, start)) for start in starts)


def _are_labels(cells: list[str], column_names: list[str]) -> bool:
    return all(cells) and (_counts(cells) or cells == column_names or all(map(is_text, cells)))


def _refuse_column_of_decimal_commas(rows: Rows) -> None:
    if rows.separator != "," or len(rows.header) == 2:
        return
    lines = [line.strip() for _, line in rows.lines]
    if not all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", line) for line in lines):
        return
    # A square matrix is the likelier reading, unless no integer is spelled that way.
    is_square = len(lines) == 2 and all(re.fullmatch(r"(0|-?[1-9]\d*),(0|[1-9]\d*)", line) for line in lines)
    if not is_square or rows.header:
        number, line = next((line for line in rows.lines if "," in line[1]), rows.lines[0])
        raise DataError(
            f"line {number} is {quote(line)}, which may be two numbers or one with a decimal comma; "
            "pass format='table' for two columns, 'table-decimal-comma' for one, or 'edges' for a graph"
        )


def _refuse_numbered_header(rows: Rows, values: np.ndarray) -> None:
    """pandas names its columns 0, 1, 2, ... by default."""
    height, width = values.shape
    number, line = rows.lines[0]
    if rows.header or height < 2 or not _counts(rows.cells(line), starts=(0,)):
        return
    # A square matrix may well start with 0, 1, 2, but would then spell other whole numbers that way too.
    points = width if height == width else 1
    stands_out = all(below.count(".") >= points for _, below in rows.lines[1:])
    if stands_out or (height == width + 1 and width > 1):
        raise DataError(
            f"line {number} is {quote(line)}, which may be data or number the columns; "
            "delete it, or pass format='table' if it is data"
        )


def _refuse_entry_list(values: np.ndarray) -> None:
    height, width = values.shape
    if width not in (2, 3) or height <= width or values.dtype.kind == "c":
        return
    pairs = values[:, :2]
    # A matrix without empty rows has about as many entries as rows, or more.
    are_indices = (pairs == np.round(pairs)).all() and pairs.min() >= 0 and pairs.max() <= height + 1
    if are_indices and 2 * len(np.unique(pairs[:, 0] + 1j * pairs[:, 1])) > height:
        raise DataError(
            f"its first two columns look like indices; {EDGE_LIST_HINT}, or format='table' for a dense table"
        )
