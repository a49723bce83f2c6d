"""Numbers on cards, read by a Fortran format such as (16I5) or (1P,4D20.12)."""

import re
from dataclasses import dataclass

import numpy as np

from ..errors import DataError
from .text import quote

Card = tuple[int, str]  # a line's number in the file, and its text

_FORMAT = re.compile(
    r"\((?:(?P<scale>[-+]?\d{1,2})P,?)?(?P<repeat>[1-9]\d*)?(?:\((?:(?P<inner_scale>[-+]?\d{1,2})P,?)?)?"
    r"(?:(?P<gap>\d+)X,)?(?P<letter>E[SN]?|[IDFG])(?P<width>[1-9]\d*)(?:\.(?P<decimals>\d+)(?:E\d+)?)?\)?\)"
)
# An exponent of three digits takes the place of its letter.
_REAL = re.compile(r"(?P<mantissa>[-+]?(?:\d+\.?\d*|\.\d+))(?:[EDQ]([-+]?\d+)|([-+]\d+))?", re.I | re.A)
_DIGITS_TO_ZERO = str.maketrans("123456789", "0" * 9)
_CARD_WIDTH, _SEQUENCE_COLUMN = 80, 72  # the last columns of a punched card may number it


@dataclass(frozen=True)
class Format:
    spelling: str
    letter: str
    per_card: int
    width: int
    decimals: int
    scale: int

    @classmethod
    def parse(cls, spelling: str) -> "Format":
        found = _FORMAT.fullmatch("".join(spelling.upper().split()))
        if found is None:
            raise DataError(f"the Fortran format {quote(spelling)} is not one such as (16I5) or (1P,4D20.12)")
        width = int(found["width"]) + int(found["gap"] or 0)
        scale = int(found["inner_scale"] or found["scale"] or 0)
        return cls(
            spelling, found["letter"], int(found["repeat"] or 1), width, int(found["decimals"] or 0), scale
        )

    def cards_for(self, count: int) -> int:
        return -(-count // self.per_card)

    def read(self, cards: list[Card], count: int) -> np.ndarray:
        fields: list[str] = []
        for card in cards:
            fields += self._fields(card, min(self.per_card, count - len(fields)))
        # With every digit a 0, all the fields share a handful of outlines, and only those are matched.
        joined = " ".join(fields)
        outlines = set(joined.translate(_DIGITS_TO_ZERO).split())
        if self.letter == "I" and all(re.fullmatch(r"[-+]?0{1,18}", outline) for outline in outlines):
            return np.array(fields, np.int64)
        plain = r"[-+]?(0+\.0*|\.0+)([EeDd][-+]?0+)" + ("" if self.scale else "?")
        if self.letter != "I" and all(re.fullmatch(plain, outline) for outline in outlines):
            values = np.array(joined.upper().replace("D", "E").split(), float)
        else:
            values = np.array([self._number(f, cards[k // self.per_card]) for k, f in enumerate(fields)])
        if np.isinf(values).any():
            raise DataError("a value is too large for double precision; rescale the matrix")
        return values

    def _fields(self, card: Card, count: int) -> list[str]:
        number, line = card
        # Some writers, SciPy among them, keep to the count but not to the width.
        if len(words := line.split()) == count:
            return words
        end = count * self.width
        is_numbered = len(line) == _CARD_WIDTH and end <= _SEQUENCE_COLUMN
        rest = line[end : _SEQUENCE_COLUMN if is_numbered else None]
        fields = [line[start : start + self.width] for start in range(0, min(end, len(line)), self.width)]
        # Fortran aligns to the right, so a field that ends in a blank has slipped.
        if len(line) < end or rest.strip() or any(field[-1].isspace() for field in fields):
            raise DataError(
                f"line {number} is {quote(line)}: expected {count} numbers in the format {self.spelling}; "
                "the file is truncated, or its spacing was changed"
            )
        # Old compilers leave a blank for an exponent's plus sign.
        return [re.sub(r"(?<=[EeDd]) ", "+", field.strip()).replace(" ", "_") for field in fields]

    def _number(self, field: str, card: Card) -> int | float:
        found = _REAL.fullmatch(field)
        if self.letter == "I" and re.fullmatch(r"[-+]?[0-9]{1,18}", field):
            return int(field)
        if found is None or self.letter == "I":
            raise DataError(f"line {card[0]}: {quote(field)} is not a number in the format {self.spelling}")
        written = found[2] or found[3]
        exponent = int(written) if written else -self.scale  # a scale factor yields to an exponent
        if "." not in found["mantissa"] and self.decimals and float(found["mantissa"]):
            if self.letter != "F":
                raise DataError(
                    f"line {card[0]}: {quote(field)} has no decimal point, so Fortran's {self.spelling} "
                    f"would divide it by 1e{self.decimals}; add the point"
                )
            exponent -= self.decimals
        return float(f"{found['mantissa']}e{exponent}")
