"""Orthonormal bases, for each item of a stack."""

from __future__ import annotations

import numpy as np

from .base import Array


def complement(columns: Array) -> Array:
    """Of the span of independent columns. Each reflection takes one of them to the first axis left."""
    count, rows, cols = columns.shape
    basis = np.broadcast_to(np.eye(rows), (count, rows, rows))
    for j in range(cols):
        normal = np.einsum("kij,ki->kj", basis.conj(), columns[:, :, j]) if j else columns[:, :, 0]
        normal = normal / np.sqrt(np.einsum("ki,ki->k", normal.conj(), normal).real)[:, None]
        normal[:, 0] += np.where(normal[:, 0] == 0, 1, np.sign(normal[:, 0]))
        image = np.einsum("kij,kj->ki", basis, normal) if j else normal
        weights = normal[:, 1:].conj() / np.abs(normal[:, :1])
        basis = basis[:, :, 1:] - np.einsum("ki,kj->kij", image, weights)
    return basis


def real_columns(left: Array, rights: list[Array], cols: int) -> Array:
    """For each item L, a column for each L·R, which holds its real entries in row-major order."""
    count, rows, inner = left.shape
    side_by_side = np.reshape(rights, (len(rights), inner * cols)).T.reshape(inner, cols * len(rights))
    images = left.reshape(count * rows, inner) @ side_by_side
    images = images.reshape(count, rows * cols, len(rights))
    if images.dtype.kind != "c":
        return images
    return np.stack([images.real, images.imag], axis=2).reshape(count, 2 * images.shape[1], len(rights))
