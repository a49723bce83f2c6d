"""Numbers as spreadsheets, MATLAB, NumPy and Fortran spell them in a table's cells."""

import re
from collections.abc import Callable

import numpy as np

from ..errors import DataError
from .text import quote

_MAGNITUDE = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf|infinity)"
_NUMBER = re.compile(rf"[-+]?{_MAGNITUDE}(?:j|[-+]{_MAGNITUDE}j)?", re.A)
_MISSING = re.compile(r"n/?a|null|none|missing|true|false|#.*|[-–—?.]+", re.I)
_DIGITS_TO_ZERO = str.maketrans("123456789", "0" * 9)
_GROUP_MARKS = "'’\xa0\u202f\u2009"
_REMEDY = "pass format='table-decimal-point' or 'table-decimal-comma'"


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(_respelled(cell.replace(",", "."))) is not None


def is_text(cell: str) -> bool:
    """Whether it is a label, rather than a number, an attempt at one, or the mark of a missing one."""
    return not (re.match(r"\W*\d", cell) or is_number(cell) or _MISSING.fullmatch(cell))


def numbers(cells: list[str], decimal: str | None, separator: str, place: Callable[[int], str]) -> np.ndarray:
    """The cells' values. `place` says where the cell with a given index is."""
    text = "\n".join(cells)
    decimal = decimal or _decimal_mark(text, separator, place)
    marks = _GROUP_MARKS + ("," if decimal == "." else ".")
    if any(mark in text for mark in marks):
        grouped = rf"^[-+]?[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+(?=$|[{decimal}])"
        text = re.sub(grouped, lambda found: re.sub(f"[{marks}]", "", found[0]), text, flags=re.M)
    text = _respelled(text.translate(str.maketrans(",.", ".,")) if decimal == "," else text)
    words = text.split("\n")
    # With every digit a 0, all the cells share a handful of outlines, and only those are matched.
    if not all(map(_NUMBER.fullmatch, set(text.translate(_DIGITS_TO_ZERO).split("\n")))):
        k = next(k for k, word in enumerate(words) if not _NUMBER.fullmatch(word))
        if not cells[k]:
            raise DataError(f"{place(k)} is empty; write 0 if that is meant")
        example = f"-1{decimal}5e-3"
        raise DataError(f"{place(k)} is {quote(cells[k])}, not a number such as {example}")
    values = np.array(list(map(complex if "j" in text else float, words)))
    for k in np.flatnonzero(np.isinf(values)).tolist():
        if "inf" not in words[k]:
            raise DataError(f"{place(k)} is {quote(cells[k])}, too large for double precision")
    return values


def _respelled(text: str) -> str:
    """In Python's spelling: no D exponents, MATLAB's i, or NumPy's brackets."""
    text = text.lower().replace("d", "e")
    if "i" in text or "j" in text:
        text = re.sub(r"^\((.*)\)$", r"\1", text, flags=re.M).replace("+-", "-")
        text = re.sub(r"i$", "j", re.sub(r" ([-+]) ", r"\1", text), flags=re.M)
    return text


def _decimal_mark(text: str, separator: str, place: Callable[[int], str]) -> str:
    if "," not in text and separator != ";":
        return "."
    # A cell settles the matter unless its only mark could also group thousands.
    unsettled = r"[-+]?[1-9]\d{0,2}[.,]\d{3}$"
    if settling := re.search(rf"^(?!{unsettled}).*([.,])", text, re.M):
        mark = settling[1]
        groups = re.fullmatch(
            rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+", settling[0] + text[settling.end() :][:3]
        )
        if groups and settling[0].count(mark) > 1:
            return "." if mark == "," else ","
        # The other mark may then be a slip as well as a group, unless a cell has both.
        other = "." if mark == "," else ","
        doubtful = re.search(rf"^[-+]?[1-9]\d{{0,2}}[{other}]\d{{3}}$", text, re.M)
        if doubtful is None or re.search(rf"[{other}]\d{{3}}[{mark}]", text):
            return mark
    elif separator == ";" and "." not in text:  # semicolons are what a decimal comma brings with it
        return ","
    else:
        doubtful = re.search(rf"^{unsettled}", text, re.M)
    assert doubtful is not None
    where = place(text.count("\n", 0, doubtful.start()))
    raise DataError(
        f"{where} is {quote(doubtful[0])}, whose mark may be decimal or group thousands; {_REMEDY}"
    )
