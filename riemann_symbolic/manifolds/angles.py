"""Angles between unit vectors. They come from chords: a cosine loses half of a small one's digits."""

from __future__ import annotations

import numpy as np

from ..compiler.ir import SCALAR, Node, Shape
from ..compiler.ir import algebra as al
from .base import Array


def squared_lengths(u: Node, shape: Shape = SCALAR) -> Node:
    """Summed along the axes in which `shape` is 1."""
    return al.inner(u, u) if shape == SCALAR else al.reduce_to(al.real(al.mul(al.conj(u), u)), shape)


def squared_angles(x: Node, y: Node, shape: Shape = SCALAR) -> Node:
    """Their sum, for unit vectors along the axes in which `shape` is 1."""
    half_angles = al.squared_arcsine(al.scale(0.25, squared_lengths(al.sub(x, y), shape)))
    return al.scale(4, al.total(half_angles))


def norm_of_angles(x: Array, y: Array, axis: int | tuple[int, int]) -> float:
    apart, together = (np.linalg.norm(chord, axis=axis) for chord in (x - y, x + y))
    return 2 * float(np.linalg.norm(np.arctan2(apart, together)))
