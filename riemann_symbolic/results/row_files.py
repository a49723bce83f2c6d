"""Rows of a variable as they lie in a saved result: little-endian, one after the other.

Any rank can write or read its own, and the checksums of any pieces add up to that of the whole.
"""

from __future__ import annotations

import math
import os
from typing import NamedTuple

import numpy as np

from ..errors import DataError

_PIECE = 2**16


class Extent(NamedTuple):
    # In bytes.
    offset: int
    shape: list[int]
    is_complex: bool
    checksum: int = 0

    @property
    def dtype(self) -> str:
        return "<c16" if self.is_complex else "<f8"

    @property
    def row_bytes(self) -> int:
        return 8 * (1 + self.is_complex) * math.prod(self.shape[1:])

    @property
    def end(self) -> int:
        return self.offset + self.shape[0] * self.row_bytes


def checksum(extent: Extent, rows: np.ndarray, first: int) -> int:
    """Each word counts by an odd multiple of its place, modulo 2⁶⁴."""
    words, place = rows.reshape(-1).view("<u8"), first * extent.row_bytes // 8
    total = 0
    for lo in range(0, len(words), _PIECE):
        # A product only carries bits upwards, where the signs of a symmetric vector would cancel.
        piece = words[lo : lo + _PIECE] ^ (words[lo : lo + _PIECE] >> np.uint64(32))
        total += int(
            (piece * (2 * np.arange(place + lo, place + lo + len(piece), dtype=np.uint64) + 1)).sum()
        )
    return total % 2**64


def write_rows(path: str | os.PathLike[str], extent: Extent, rows: np.ndarray, first: int) -> int:
    """Into a file that exists; gives their checksum."""
    rows = np.ascontiguousarray(rows, extent.dtype)
    with open(path, "r+b") as file:
        file.seek(extent.offset + first * extent.row_bytes)
        file.write(rows.reshape(-1).view(np.uint8).data)
        file.flush()
        os.fsync(file.fileno())
    return checksum(extent, rows, first)


def read_rows(path: str | os.PathLike[str], extent: Extent, first: int, stop: int) -> np.ndarray:
    if not 0 <= extent.offset <= extent.end <= os.path.getsize(path):
        raise DataError(f"{path} is damaged: it is too short for its rows")
    shape, offset = (stop - first, *extent.shape[1:]), extent.offset + first * extent.row_bytes
    return np.fromfile(path, extent.dtype, math.prod(shape), offset=offset).reshape(shape)


def require_intact(path: str | os.PathLike[str], extent: Extent, checksums: list[int]) -> None:
    if sum(checksums) % 2**64 != extent.checksum:
        raise DataError(f"{path} is damaged: its rows do not have their checksum")


def read_whole(path: str | os.PathLike[str], extent: Extent) -> np.ndarray:
    rows = read_rows(path, extent, 0, extent.shape[0])
    require_intact(path, extent, [checksum(extent, rows, 0)])
    return rows
