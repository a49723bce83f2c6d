"""Inverses of many small blocks. NumPy's batched inverse is serial, and one singular block fails them all."""

from __future__ import annotations

import math

import numpy as np

from ...native.launch import Launch, Plan, address, run_once
from ...native.pointers import reals, words
from ...native.store import ordered_kernel
from ..rows import without_zeros

# A block counts as singular below this share of its own scale, once its diagonal or rows are scaled to 1.
_FLAT = 1e-8


@ordered_kernel
def _invert(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """Gauss–Jordan on a scaled copy, in scratch. A pivot that is too small clears `regular`."""
    frame, work = words(table), reals(scratch)
    regular, b, is_definite = reals(frame[2]), frame[3], frame[4]
    left, right = reals(scratch, b * b), reals(scratch, b * b + b)
    for i in range(start, stop):
        block, out, regular[i] = reals(frame[0], i * b * b), reals(frame[1], i * b * b), 1.0
        for k in range(b):
            size, j = 0.0, 0
            while j < b:
                size, j = max(size, abs(block[k * b + j])), j + 1
            left[k] = 1 / (math.sqrt(abs(block[k * b + k])) if is_definite else size)
        for k in range(b):
            size, j = 0.0, 0
            while j < b:
                size, j = max(size, abs(block[j * b + k]) * left[j]), j + 1
            right[k], j = left[k] if is_definite else 1 / size, 0
            while j < b:
                work[j * b + k] = left[j] * block[j * b + k] * right[k]
                out[j * b + k], j = left[k] if j == k else 0.0, j + 1
        for k in range(b):
            best, row = k, b if is_definite else k + 1
            while row < b:
                best, row = row if abs(work[row * b + k]) > abs(work[best * b + k]) else best, row + 1
            pivot, j = work[best * b + k], 0
            if not (pivot if is_definite else abs(pivot)) > _FLAT:
                regular[i] = 0.0
            reciprocal = 1 / pivot
            while j < b:
                work[best * b + j], work[k * b + j] = work[k * b + j], work[best * b + j] * reciprocal
                out[best * b + j], out[k * b + j] = out[k * b + j], out[best * b + j] * reciprocal
                j += 1
            for row in range(b):
                factor, j = work[row * b + k], b if row == k else 0
                while j < b:
                    work[row * b + j] -= factor * work[k * b + j]
                    out[row * b + j] -= factor * out[k * b + j]
                    j += 1
        for k in range(b):
            j = 0
            while j < b:
                out[k * b + j], j = out[k * b + j] * right[k], j + 1


def inverses(blocks: np.ndarray, definite: bool) -> np.ndarray:
    """With `definite`, of the blocks' absolute values. A singular direction gets the scale of the others."""
    count, b, _ = blocks.shape
    if b == 1:
        return 1 / without_zeros(np.abs(blocks)) * (1 if definite else np.where(blocks < 0, -1, 1))
    blocks, out, is_regular = np.ascontiguousarray(blocks), np.empty(blocks.shape), np.empty(count)
    # Each thread's scratch gets cache lines of its own.
    run_once(_invert, count, [blocks, out, is_regular, b, definite], count * b**3, scratch=b * b + 2 * b + 16)
    if len(poor := np.flatnonzero(is_regular == 0)):
        sizes = np.abs(blocks[poor]).max(axis=2)
        scale = 1 / np.sqrt(np.where(sizes > 0, sizes, np.abs(blocks).mean() * b or 1.0))
        scales = scale[:, :, None] * scale[:, None, :]
        u, values, vt = np.linalg.svd(blocks[poor] * scales)
        out[poor] = scales * (
            vt.mT / np.where(values > _FLAT, values, 1.0)[:, None, :] @ (vt if definite else u.mT)
        )
    return out


@ordered_kernel
def _multiply(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    frame = words(table)
    x, out, blocks, b = reals(frame[0]), reals(frame[1]), reals(frame[2]), frame[3]
    for i in range(start, stop):
        for row in range(i * b, i * b + b):
            value, j = 0.0, 0
            while j < b:
                value += blocks[row * b + j] * x[i * b + j]
                j += 1
            out[row] = value


class BlockDiagonal:
    def __init__(self, blocks: np.ndarray, threaded: bool) -> None:
        self._blocks = np.ascontiguousarray(blocks)
        frame = np.array([0, 0, address(self._blocks), blocks.shape[1]], np.int64)
        self.multiply = Plan(
            frame, [Launch(_multiply, frame, len(blocks), blocks.size, threaded=threaded)], [0]
        )
