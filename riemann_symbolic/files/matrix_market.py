"""Matrix Market text, tidied and checked before SciPy's fast reader sees it.

That reader takes the longest prefix of a number and drops the rest of the line, so `1,5`, `1.5x` and
`1.5D+01` all pass for something else, and a few malformed files crash it. It is only given entries whose
spelling has been checked here.
"""

import io
import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import scipy.io

from ..errors import DataError
from .checks import Matrix, require_memory, require_sparse_memory
from .text import quote
from .triangles import mirrored

_BLOCK = 1 << 18  # bytes checked at a time: the temporaries stay in cache
_HEAD = 1 << 16  # how far down a title may push the banner
_BANNER = re.compile(rb"^[^\w\n%]*%[^\w\n]*matrixmarket\b", re.I | re.M)
_INDEX = rb"\d+"
_INTEGER = rb"-?\d+"
_REAL = rb"-?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|inf|infinity))"
_VALUES = {
    "real": [_REAL],
    "double": [_REAL],
    "complex": [_REAL, _REAL],
    "integer": [_INTEGER],
    "unsigned-integer": [_INDEX],
    "pattern": [],
}
_BANNER_WORDS = {
    "object": ["matrix"],
    "format": ["coordinate", "array"],
    "field": list(_VALUES),
    "symmetry": ["general", "symmetric", "skew-symmetric", "hermitian"],
}
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_PLAIN_SPELLING = bytes.maketrans(b"dD\f\v\x1a", b"ee   ")


@dataclass(frozen=True)
class Header:
    """What the banner and the size line declare."""

    format: str
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int  # how many the file should list
    end: int  # offset of the line break that ends the size line

    @property
    def columns(self) -> list[bytes]:
        """A pattern for each number of an entry."""
        return ([_INDEX, _INDEX] if self.format == "coordinate" else []) + _VALUES[self.field]


class _BlockStream(io.RawIOBase):
    """A file over lazy blocks, so that SciPy's threads parse one while the next is checked."""

    def __init__(self, blocks: Iterator[bytes | memoryview]) -> None:
        self._blocks, self._rest = filter(len, blocks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        rest = self._rest or memoryview(next(self._blocks, b""))
        size = min(len(buffer), len(rest))
        buffer[:size], self._rest = rest[:size], rest[size:]
        return size


def is_matrix_market(text: bytes) -> bool:
    return _BANNER.search(text, 0, _HEAD) is not None


def read_matrix_market(text: bytes) -> Matrix:
    header = _read_header(text)
    if header.format == "array":
        require_memory(8 * math.prod(header.shape), f"a dense matrix of shape {header.shape}")
    require_sparse_memory(header.shape, header.entries if header.format == "coordinate" else 0)
    return _read_entries(text, header)


def _read_header(text: bytes) -> Header:
    """Parse the banner and the size line. Comments are skipped undecoded, so any code page will do."""
    found = _BANNER.search(text, 0, _HEAD)
    assert found is not None
    lines = re.compile(rb"\S[^\n]*").finditer(text, found.start())
    first = next(lines)
    banner = _tidy_spaces(first[0]).decode(errors="replace").lower()
    words = banner.partition("matrixmarket")[2].split()
    if len(words) != len(_BANNER_WORDS):
        raise DataError(f"the banner {quote(first[0])} needs exactly four words: {', '.join(_BANNER_WORDS)}")
    for word, (role, allowed) in zip(words, _BANNER_WORDS.items(), strict=True):
        if word not in allowed:
            raise DataError(f"the banner's {role} is {word[:40]!r}; expected {' or '.join(allowed)}")
    _, layout, field, symmetry = words
    if (layout, field) == ("array", "pattern") or (field, symmetry) == ("unsigned-integer", "skew-symmetric"):
        raise DataError(f"the banner contradicts itself: no matrix is '{layout} {field} {symmetry}'")

    line = next((line for line in lines if _tidy(line[0]).strip()), None)
    if line is None:
        raise DataError("the file is truncated: it ends before the size line")
    names = ["rows", "columns", "entries"] if layout == "coordinate" else ["rows", "columns"]
    sizes = _tidy(line[0]).split()
    if len(sizes) != len(names) or not all(size.isdigit() and len(size) < 100 for size in sizes):
        raise DataError(
            f"line {_line_number(text, line.start())}: the size line is {quote(line[0])}; "
            f"the {layout} format needs the whole numbers '{' '.join(names)}'"
        )
    m, n, *listed = map(int, sizes)
    if symmetry != "general" and m != n:
        raise DataError(f"a {symmetry} matrix must be square, but the size line says {m} x {n}")
    stored = {"general": m * n, "skew-symmetric": n * (n - 1) // 2}.get(symmetry, n * (n + 1) // 2)
    return Header(layout, field, symmetry, (m, n), listed[0] if listed else stored, line.end())


def _read_entries(text: bytes, header: Header) -> Matrix:
    """The matrix that follows the header."""
    blocks = _checked_blocks(text, header)
    sparse = header.format == "coordinate"
    if not sparse and 0 in header.shape:  # SciPy would divide by zero
        list(blocks)  # still refuse any entries
        return np.zeros(header.shape)
    # Sparse triangles are mirrored here, after a look at what the file itself lists.
    banner = f"%%MatrixMarket matrix {header.format} {header.field} "
    banner += "general" if sparse else header.symmetry
    padding = "\n%" * (_line_number(text, header.end) - 2)  # keeps SciPy's line numbers true
    sizes = " ".join(map(str, (*header.shape, header.entries) if sparse else header.shape))
    stream = _BlockStream(itertools.chain([f"{banner}{padding}\n{sizes}\n".encode()], blocks))
    try:
        matrix = scipy.io.mmread(io.BufferedReader(stream, _BLOCK), spmatrix=False)
    except (ValueError, OverflowError) as error:
        list(_checked_blocks(text, header))  # where the checks find a fault too, they say it better
        m, n = header.shape
        hint = f"; the matrix is {m} x {n} and indices start at 1" if "index" in str(error) else ""
        raise DataError(f"{error}{hint}") from error

    infinite = np.isinf(matrix.data if sparse else matrix).any()
    if infinite and b"inf" not in _tidy(text[header.end :]).lower():
        raise DataError("a value is too large for double precision; rescale the matrix")
    if header.symmetry == "hermitian" and matrix.dtype.kind == "c" and matrix.diagonal().imag.any():
        raise DataError("the banner says hermitian, but the diagonal is not real")
    if not sparse:
        return matrix
    result = (matrix if header.symmetry == "general" else mirrored(matrix, header.symmetry)).tocsr()
    if header.field == "pattern":
        result.data[:] = 1  # a position listed twice is still one position
    return result


def _checked_blocks(text: bytes, header: Header) -> Iterator[bytes | memoryview]:
    """The body in blocks of whole lines, each line blank or a well-formed entry."""
    entry = re.compile(rb"[ \t]*(?:" + rb"[ \t]+".join(header.columns) + rb"[ \t]*)?")
    found, start = 0, header.end + 1
    while start < len(text):
        end = text.find(b"\n", start + _BLOCK) + 1 or len(text)
        block: bytes | memoryview = memoryview(text)[start:end]
        count = _count_entries(block, entry)
        if count is None:
            block = _tidy(text[start:end])
            count = _count_entries(block, entry)
        if count is None:
            _refuse_line(text, start, end, header, entry)
        # SciPy reads past the end of a line that has no line break.
        yield block if block[-1:] == b"\n" else bytes(block) + b"\n"
        found, start = found + count, end
    if found != header.entries:
        cause = "the file is truncated" if found < header.entries else "the file has too many entries"
        half = "" if header.symmetry == "general" else f" (one triangle of a {header.symmetry} matrix)"
        raise DataError(f"{cause}: the header promises {header.entries}{half}, and {found} follow")
    if found and not text[-1:].isspace():
        _check_last_number(text[max(header.end, len(text) - 2000) :])


def _count_entries(block: bytes | memoryview, entry: re.Pattern[bytes]) -> int | None:
    """How many entries a block holds, or None if a line is not one.

    With every run of digits reduced to one 0, thousands of lines share a handful of outlines such as
    `0 0 -0.0e-0`, and only those need to be matched.
    """
    codes = np.frombuffer(block, np.uint8)
    digit = codes - np.uint8(ord("0")) < 10
    keep = np.ones(len(codes), bool)
    keep[1:] = ~(digit[1:] & digit[:-1])
    outlines = codes.compress(keep).tobytes().translate(_DIGITS_TO_ZERO).removesuffix(b"\n").split(b"\n")
    distinct = set(outlines)
    if not all(map(entry.fullmatch, distinct)):
        return None
    if all(map(bytes.strip, distinct)):
        return len(outlines)
    return sum(map(bool, map(bytes.strip, outlines)))


def _tidy_spaces(text: bytes) -> bytes:
    return text.replace("\N{NO-BREAK SPACE}".encode(), b" ")


def _tidy(text: bytes) -> bytes:
    """Respell what has only one meaning: D exponents, plus signs, pasted typography, comments."""
    if not text.isascii():
        text = _tidy_spaces(text).replace("\N{MINUS SIGN}".encode(), b"-")
    text = text.translate(_PLAIN_SPELLING)
    text = re.sub(rb"%(?<!\S%)[^\n]*", b"", text)
    return re.sub(rb"\+(?<!\S\+)(?=[\w.])", b"", text)


def _refuse_line(text: bytes, start: int, end: int, header: Header, entry: re.Pattern[bytes]) -> NoReturn:
    """Name the first malformed line of a block, and what is wrong with it."""
    lines = text[start:end].split(b"\n")
    offset, line = next((k, line) for k, line in enumerate(lines) if not entry.fullmatch(_tidy(line)))
    words, columns = _tidy(line).split(), header.columns
    if b"\0" in line:
        cause = "it holds zero bytes, so the file is damaged or truncated"
    elif b"," in line or b";" in line:
        cause = "write decimals with a point, not a comma, and separate numbers with spaces only"
    elif offset == len(lines) - 1 and len(words) <= len(columns) and _is_unfinished(words, columns):
        cause = "the file is truncated in the middle of an entry"
    elif len(words) != len(columns):
        cause = (
            f"expected {len(columns)} per line for '{header.format} {header.field}', "
            f"found {len(words)} columns"
        )
    else:
        k = next(k for k, word in enumerate(words) if not re.fullmatch(columns[k], word))
        if header.format == "coordinate" and k < 2:
            cause = f"column {k + 1} is not an index, a whole number from 1"
        elif re.fullmatch(_REAL, words[k]):
            cause = f"the banner says {header.field}, and this value is not; change the banner to real"
        else:
            cause = f"column {k + 1} is not a number such as -1.5e-3"
    raise DataError(f"line {_line_number(text, start) + offset} is {quote(line)}: {cause}")


def _is_unfinished(words: list[bytes], columns: list[bytes]) -> bool:
    return len(words) < len(columns) or bool(re.fullmatch(columns[-1], words[-1] + b"0"))


def _check_last_number(tail: bytes) -> None:
    """Without a final line break, a cut in the last number shows only against a fixed number format."""
    lines = [line.split() for line in _tidy(tail).translate(_DIGITS_TO_ZERO).split(b"\n")[1:]]
    *before, last = [words[-1].lstrip(b"-") for words in lines if words][-9:] or [b""]
    fixed = len(before) == 8 and len(set(before)) == 1 and b"e" in before[0].lower()
    if fixed and last != before[0] and before[0].startswith(last):
        raise DataError(
            "the file looks truncated: its last number is shorter than the others and no line break "
            "follows. If the number is complete, add the line break"
        )


def _line_number(text: bytes, offset: int) -> int:
    return text.count(b"\n", 0, offset) + 1
