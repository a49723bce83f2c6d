"""Harwell-Boeing and Rutherford-Boeing files.

SciPy's `hb_read` takes only real, unsymmetric, assembled matrices without right-hand sides.
"""

import re

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..errors import DataError
from .checks import Matrix, choose, require_memory, require_sparse_memory
from .fortran import Card, Format
from .text import decoded, quote
from .triangles import mirrored

_HEAD = 1 << 16  # how far down a title may push the header
# The line with the type and the sizes, then the start of the line with the formats.
_SIGNATURE = re.compile(rb"^[^\w\n]*[a-z]{3}(?:[^\w\n]+\d+){3,4}[^\w(]*\n[^\w(]*\([ \d(]*I", re.I | re.M)
_SYMMETRIES = {"U": "general", "R": "general", "S": "symmetric", "H": "hermitian", "Z": "skew-symmetric"}


class _Deck:
    """The lines that are not blank, dealt in order."""

    def __init__(self, text: str) -> None:
        self.cards = [card for card in enumerate(text.split("\n"), 1) if card[1].strip()]
        self.dealt = 0
        self._may_be_cut = not text[-1].isspace()

    def take(self, count: int, what: str) -> list[Card]:
        cards = self.cards[self.dealt : self.dealt + count]
        if len(cards) < count:
            raise DataError(f"the file is truncated: {what} need {count} lines, and {len(cards)} follow")
        self.dealt += count
        return cards

    def numbers(self, form: Format, count: int, what: str, is_complex: bool = False) -> np.ndarray:
        count *= 1 + is_complex
        cards = self.take(form.cards_for(count), what)
        if cards and self._may_be_cut and self.dealt == len(self.cards):
            width = len(cards[0][1].rstrip()) / form.per_card if len(cards) > 1 else form.width
            if len(cards[-1][1]) < ((count - 1) % form.per_card + 1) * min(width, form.width):
                raise DataError(
                    "the file looks truncated: its last line is short and no line break follows. "
                    "If the last number is complete, add the line break"
                )
        values = form.read(cards, count)
        return values.astype(float).view(complex) if is_complex else values


def is_harwell_boeing(text: bytes) -> bool:
    return _SIGNATURE.search(text, 0, _HEAD) is not None


def read_harwell_boeing(text: bytes, name: str | None) -> Matrix:
    require_memory(12 * len(text), "the text")
    signature = _SIGNATURE.search(text, 0, _HEAD)
    assert signature is not None
    deck = _Deck(decoded(text))
    above = sum(bool(line.strip()) for line in decoded(text[: signature.start()]).split("\n"))
    if not above:
        raise DataError("the header lacks the line that counts the file's lines")
    *_, counts_card, sizes_card, formats_card = deck.take(above + 2, "the header's fields")
    counts = _whole_numbers(counts_card, counts_card[1], (4, 5))
    kind = sizes_card[1].strip()[:3].upper()
    rows, columns, entries, *_ = _whole_numbers(sizes_card, sizes_card[1].strip()[3:], (3, 4))
    _check_kind(kind, rows, columns)
    formats = re.findall(r"\((?:[^()]|\([^()]*\))*\)", formats_card[1])
    if len(formats) < (2 if kind[0] == "P" else 3):
        raise DataError(f"line {formats_card[0]} is {quote(formats_card[1])}: a Fortran format is missing")
    pointer_format, index_format = map(Format.parse, formats[:2])
    if not pointer_format.letter == index_format.letter == "I":
        raise DataError(f"line {formats_card[0]}: pointers and indices need an integer format such as (16I5)")
    has_sides = len(counts) == 5 and counts[4] > 0
    sides_card = deck.take(1, "the header's fields")[0] if has_sides else None
    require_sparse_memory((rows, columns), entries)

    pointers = deck.numbers(pointer_format, columns + 1, "the pointers") - 1
    if pointers[0] != 0 or pointers[-1] != entries or (np.diff(pointers) < 0).any():
        raise DataError(f"the pointers must rise from 1 to {entries + 1}, one more than the entries")
    indices = deck.numbers(index_format, entries, "the indices") - 1
    if entries and not 0 <= indices.min() <= indices.max() < rows:
        raise DataError(f"an index is out of range; the matrix has {rows} rows and indices start at 1")
    symmetry = _SYMMETRIES[kind[1]]
    if kind[2] == "E":
        shape, (row, column) = (rows, rows), _element_positions(pointers, indices, symmetry)
    else:
        shape, row, column = (rows, columns), indices, np.repeat(np.arange(columns), np.diff(pointers))
    if kind[0] == "P":
        values = np.ones(len(row))
    else:
        values = deck.numbers(Format.parse(formats[2]), len(row), "the values", kind[0] == "C")
        values = values.astype(float) if kind[0] == "R" else values

    if choose(["A", "b"] if has_sides else ["A"], name, default="A") == "b":
        assert sides_card is not None
        return _right_hand_sides(deck, sides_card, formats[-1], rows, kind[0] == "C")
    if not has_sides and deck.dealt < len(deck.cards):
        number, line = deck.cards[deck.dealt]
        raise DataError(f"line {number} is {quote(line)}: more follows than the header promises")
    if kind[2] == "E" and symmetry != "general":
        # An element's own lower triangle may lie on either side of the matrix's diagonal.
        image = values.conj() if symmetry == "hermitian" else -values if kind[1] == "Z" else values
        values = np.where(row < column, image, values)
        row, column = np.maximum(row, column), np.minimum(row, column)
    stored = coo_array((values, (row, column)), shape=shape)
    matrix = csr_array(stored if symmetry == "general" else mirrored(stored, symmetry))
    if kind[0] == "P":
        matrix.data = np.sign(matrix.data)  # a position listed twice is still one position
    return matrix


def _whole_numbers(card: Card, text: str, lengths: tuple[int, ...]) -> list[int]:
    words = text.split()
    if len(words) not in lengths or not all(re.fullmatch("[0-9]{1,18}", word) for word in words):
        raise DataError(
            f"line {card[0]} is {quote(card[1])}: the Harwell-Boeing header needs "
            f"{' or '.join(map(str, lengths))} whole numbers here, separated by spaces"
        )
    return [int(word) for word in words]


def _check_kind(kind: str, rows: int, columns: int) -> None:
    if kind[0] == "Q":
        raise DataError(f"the type {kind} keeps its values in another file; change Q to P for the pattern")
    if not re.fullmatch("[RCIP][SUHZR][AE]", kind):
        raise DataError(f"the type is {kind!r}; expected R, C, I or P, then S, U, H, Z or R, then A or E")
    if kind[1:] == "RE":
        raise DataError(f"the type {kind} has rectangular elements, which are not supported; assemble it")
    if kind[1:] in ("SA", "HA", "ZA") and rows != columns:
        raise DataError(f"a matrix of type {kind} must be square, but the header says {rows} x {columns}")


def _element_positions(pointers: np.ndarray, variables: np.ndarray, symmetry: str) -> np.ndarray:
    """Each value's row and column. An element is a dense matrix or its lower triangle, by columns."""
    sizes = np.diff(pointers)
    require_memory(64 * int(np.square(sizes, dtype=float).sum()), "the assembled matrix")
    positions = [np.zeros((2, 0), np.int64)]
    local = {}
    for start, size in zip(pointers.tolist(), sizes.tolist(), strict=False):
        if size not in local:
            lowest = {"general": -size, "skew-symmetric": 1}.get(symmetry, 0)
            local[size] = np.array(np.triu_indices(size, lowest)[::-1])
        positions.append(variables[start + local[size]])
    return np.hstack(positions)


def _right_hand_sides(deck: _Deck, card: Card, spelling: str, rows: int, is_complex: bool) -> np.ndarray:
    found = re.match(r"\s*F[A-Z ]*(\d+)", card[1], re.I)
    if found is None:
        raise DataError(f"line {card[0]} is {quote(card[1])}: only full right-hand sides, type F, are read")
    count = int(found[1])
    values = deck.numbers(Format.parse(spelling), rows * count, "the right-hand sides", is_complex)
    return values.reshape(count, rows).T
