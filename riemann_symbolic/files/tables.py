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
    if not is_declared:
        _refuse_numbered_header(rows, values, skipped_columns)
    if not is_declared and not skipped_columns:
        _refuse_entry_list(values)
    return values


def _label_columns(rows: Rows) -> int:
    """How many columns on the left are empty or name the rows. A numbered header is moved out of the data."""
    first = rows.cells(rows.lines[0][1])
    # What stands above it may be a title, but not a header.
    is_top = len(rows.header) < len(first) - 1 or (len(rows.header) == 1 and len(first) == 2)
    if len(first) > 1 and not first[0] and is_top and len(rows.lines) > 1 and _is_numbered_header(rows):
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


def _is_numbered_header(rows: Rows) -> bool:
    """Whether a first row of numbers, after an empty corner, names the columns."""
    number, line = rows.lines[0]
    names, labels = rows.cells(line)[1:], _column(rows, 0)[1:]
    if not all(labels):
        return False
    if _counts(names):
        return _are_labels(labels, names)
    if labels == names:
        # The first row of any symmetric matrix equals its first column.
        body = [tuple(rows.cells(below)[1:]) for _, below in rows.lines[1:]]
        are_names = all(map(str.isdecimal, names)) and len(set(names)) == len(names)
        if are_names and not _may_be_symmetric(body):
            return True
    elif not all(map(is_text, labels)):
        return False
    raise DataError(
        f"line {number} is {quote(line)}, with an empty corner, so it may be data or name the columns; "
        "fill the corner if it is data, or else delete the labels"
    )


def _may_be_symmetric(body: list[tuple[str, ...]]) -> bool:
    """Judged by the leading digits, since mirror images may differ in rounding, spelling or sign."""
    if any(len(row) != len(body) for row in body):
        return True
    try:
        sizes = np.abs([[complex(cell.replace(",", ".")) for cell in row] for row in body])
    except ValueError:
        return True
    return np.allclose(sizes, sizes.T, rtol=1e-3, atol=1e-12 * np.nanmax(sizes, initial=0), equal_nan=True)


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


def _refuse_numbered_header(rows: Rows, values: np.ndarray, skipped_columns: int) -> None:
    """pandas names its columns 0, 1, 2, ... by default. Beside labels, people also count from 1."""
    height, width = values.shape
    number, line = rows.lines[0]
    cells = rows.cells(line)[skipped_columns:]
    has_header = len(rows.header) >= min(width, 2)
    if has_header or height < 2 or not _counts(cells, (0, 1) if skipped_columns and width > 1 else (0,)):
        return
    # A square matrix may well start with 0, 1, 2, but would then spell other whole numbers that way too.
    points = width if height == width else 1
    stands_out = all(below.count(".") >= points for _, below in rows.lines[1:])
    if stands_out or (height == width + 1 and width > 1 and cells[0] == "0"):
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
