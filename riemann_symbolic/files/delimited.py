"""Rows of numbers in text: their separator, their decimal mark, and the titles and labels around them."""

import contextlib
import csv
import itertools
import re
from dataclasses import dataclass

import numpy as np

from ..errors import DataError
from .checks import require_memory
from .spelling import is_number, is_text, numbers
from .text import decoded, quote

Line = tuple[int, str]  # its number in the file, and its text

_SAMPLE = 1 << 16  # characters that decide the separator; the others must then agree
_BLANK = re.compile(r"""(?:[\s,;|]|"")*""")
# A spreadsheet's #N/A or #DIV/0! is a missing value, and a comment would drop its row.
_COMMENT = re.compile(r"\s*(?:%|#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t]\s*[-\d]))")
_WORD = re.compile(r"(?!nan|inf|nfi|fin|ini|nit|ity)[^\W\d_]{3}", re.I)
EDGE_LIST_HINT = "pass format='edges' for a graph, or format='triplets' for entries 'row column value'"


@dataclass
class Rows:
    """The lines that hold data, and the cells of the header above them."""

    lines: list[Line]
    separator: str  # a space stands for any run of white space
    header: list[str]

    def cells(self, line: str) -> list[str]:
        if '"' not in line:
            cells = line.split(None if self.separator == " " else self.separator)
        else:
            line = " ".join(line.split()) if self.separator == " " else line
            try:
                cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True, strict=True))
            except csv.Error:
                cells = line.split(self.separator)  # a stray quote then shows as a bad number
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def values(self, decimal: str | None, skipped_columns: int = 0) -> np.ndarray:
        lines = [line for _, line in self.lines]
        if not skipped_columns and decimal != "," and self.separator != ";":
            # NumPy's reader is several times as fast, but takes plain numbers only and names no cause.
            with contextlib.suppress(ValueError):
                delimiter = None if self.separator == " " else self.separator
                values = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
                if not np.isinf(values).any():
                    return values
        require_memory(24 * sum(map(len, lines)), "the table")
        table = [self.cells(line)[skipped_columns:] for line in lines]
        width = len(table[0])
        for k, row in enumerate(table):
            if len(row) != width:
                is_list = k == 1 and (width, len(row)) == (2, 3) and lines[0].rstrip()[-1].isdigit()
                raise DataError(
                    f"line {self.lines[k][0]} is {quote(lines[k])}: it has {len(row)} columns, and line "
                    f"{self.lines[0][0]} has {width}; "
                    + (EDGE_LIST_HINT if is_list else "every row needs the same separator and no empty cell")
                )

        def place(k: int) -> str:
            return f"line {self.lines[k // width][0]}, column {k % width + skipped_columns + 1}"

        cells = list(itertools.chain.from_iterable(table))
        return numbers(cells, decimal, self.separator, place).reshape(len(table), width)


def find_rows(data: bytes, decimal: str | None = None) -> Rows:
    if b"\0" in data:
        raise DataError("it holds zero bytes, so it is damaged, or in a binary format that is not supported")
    require_memory(4 * len(data) + 160 * data.count(b"\n"), "the table")
    lines = [
        (number, line)
        for number, line in enumerate(decoded(data).split("\n"), 1)
        if not _BLANK.fullmatch(line) and not _COMMENT.match(line)
    ]
    declared = re.fullmatch(r'"?sep=([,;|\t])"?\s*', lines[0][1]) if lines else None
    lines = lines[1:] if declared else lines
    if not lines:
        raise DataError("it holds no row of numbers")
    sample = _sample(lines)
    rows = Rows(lines, declared[1] if declared else _separator("\n".join(sample), decimal), [])
    width = sum(map(bool, rows.cells(sample[-1])))
    for start, (_, line) in enumerate(lines):
        cells = rows.cells(line)
        if not _is_heading([cell for cell in cells if cell], width):
            rows.lines = lines[start:]
            return rows
        rows.header = cells
    raise DataError(f"it starts with {quote(lines[0][1])} and holds no row of numbers")


def _sample(lines: list[Line]) -> list[str]:
    """The first lines that hold numbers and no words, or else the last line."""
    sample, size = [], 0
    for _, line in lines:
        if re.search(r"\d", line) and not _WORD.search(line):
            sample.append(line)
        size += len(line)
        if size > _SAMPLE:
            break
    return sample or [lines[-1][1]]


def _separator(sample: str, decimal: str | None) -> str:
    sample = re.sub(r'"[^"\n]*"', "q", sample)  # marks within quotes separate nothing
    for separator in ";|":
        if separator in sample:
            return separator
    has_gaps = re.search(r"[\d.)][ ]+[-+(.]?\d", sample)
    if re.search(r",\s|[^\d\s],|,[^\d]", sample):  # no decimal comma stands there
        return ","
    if re.search(r"\S[ ]*\t\s*\S", sample) and not has_gaps:
        return "\t"
    if "," in sample and not has_gaps and decimal != ",":
        return ","
    # Taken for white space, these would cut a number in two.
    if grouped := re.search(r"(?<![\d.,])\d{1,3}[\xa0\u202f\u2009]\d{3}(?!\d)", sample):
        raise DataError(f"{quote(grouped[0])} may be one number or two; save it without thousands separators")
    return " "


def _is_heading(cells: list[str], width: int) -> bool:
    """Whether it is a title or a header. A first row with a typing error must not pass for one."""
    if all(map(is_text, cells)):
        return True
    has_word = any(_WORD.search(cell) and (is_text(cell) or " " in cell) for cell in cells)
    has_value = is_number(cells[0]) or any(is_number(cell) and re.search(r"[.,]\d", cell) for cell in cells)
    return has_word and not has_value and len(cells) != width and 2 * sum(map(is_number, cells)) <= len(cells)
