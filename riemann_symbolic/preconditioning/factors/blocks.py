"""Inverses of many small blocks. NumPy's batched inverse was measured to take ten times as long."""

from __future__ import annotations

import numpy as np

from ...native.launch import Launch, Plan, address, run_once
from ...native.pointers import reals, words
from ...native.store import ordered_kernel

# A block counts as singular below this share of its own scale, once its diagonal or rows are scaled to 1.
_FLAT = 1e-8


@ordered_kernel
def _invert(table: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """Gauss–Jordan from `work` into `out`, which starts as identities. `least` gets the smallest pivot."""
    frame = words(table)
    least, b, may_swap = reals(frame[2]), frame[3], frame[4]
    for i in range(start, stop):
        work, out, smallest = reals(frame[0], i * b * b), reals(frame[1], i * b * b), 1.0
        for k in range(b):
            best = k
            for row in range(k + 1, b if may_swap else 0):
                if abs(work[row * b + k]) > abs(work[best * b + k]):
                    best = row
            pivot = work[best * b + k]
            smallest = min(smallest, abs(pivot) if may_swap else pivot)
            for j in range(b):
                work[best * b + j], work[k * b + j] = work[k * b + j], work[best * b + j] / pivot
                out[best * b + j], out[k * b + j] = out[k * b + j], out[best * b + j] / pivot
            for row in range(b):
                factor = 0.0 if row == k else work[row * b + k]
                for j in range(b):
                    work[row * b + j] -= factor * work[k * b + j]
                    out[row * b + j] -= factor * out[k * b + j]
        least[i] = smallest


def inverses(blocks: np.ndarray, definite: bool) -> np.ndarray:
    """With `definite`, of the blocks' absolute values. A singular direction gets the scale of the others."""
    count, b, _ = blocks.shape
    if b == 1:
        return _reciprocals(np.abs(blocks)) * (1 if definite else np.where(blocks < 0, -1, 1))
    if definite:
        left = right = _reciprocals(np.sqrt(np.abs(np.einsum("ijj->ij", blocks))))
    else:
        left = _reciprocals(np.einsum("ijk->ij", np.abs(blocks)))
        right = _reciprocals(np.einsum("ijk,ij->ik", np.abs(blocks), left))
    scales = left[:, :, None] * right[:, None, :]
    out, least = np.tile(np.eye(b), (count, 1, 1)), np.empty(count)
    run_once(_invert, count, [blocks * scales, out, least, b, not definite], count * b**3)
    if len(poor := np.flatnonzero(~(least > _FLAT))):
        u, values, vt = np.linalg.svd(blocks[poor] * scales[poor])
        out[poor] = vt.mT / np.where(values > _FLAT, values, 1.0)[:, None, :] @ (vt if definite else u.mT)
    out *= scales.mT
    return out


def _reciprocals(sizes: np.ndarray) -> np.ndarray:
    return 1 / np.where(sizes > 0, sizes, sizes.mean() or 1.0)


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
