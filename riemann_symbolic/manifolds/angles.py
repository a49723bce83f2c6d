"""Angles between unit vectors, from tangents. A cosine loses half its digits at 0 and π, a chord at π."""

from __future__ import annotations

import numpy as np

from ..compiler.ir import SCALAR, Node, Shape
from ..compiler.ir import algebra as al
from .base import Array


def squared_lengths(u: Node, shape: Shape = SCALAR) -> Node:
    """Summed along the axes in which `shape` is 1."""
    return al.inner(u, u) if shape == SCALAR else al.reduce_to(al.real(al.mul(al.conj(u), u)), shape)


def side(node: Node) -> Node:
    """The sign, but 1 at 0: at a kink the derivatives are those from one side."""
    return al.apply("sign", al.add(al.apply("sign", node), al.scale(0.5, al.ones(node.shape))))


def squared_arctangent(squared_sine: Node, squared_cosine: Node) -> Node:
    """The squared angle, from 0 to (π/2)². The arguments may share any factor."""
    ratio = al.mul(squared_sine, al.power(squared_cosine, -1))
    return al.power(al.apply("arctan", al.power(ratio, 0.5)), 2)


def squared_angles(x: Node, y: Node, shape: Shape = SCALAR) -> Node:
    """Their sum, for unit vectors along the axes in which `shape` is 1."""
    apart, together = (squared_lengths(chord, shape) for chord in (al.sub(x, y), al.add(x, y)))
    return al.scale(4, al.total(squared_arctangent(apart, together)))


def norm_of_angles(x: Array, y: Array, axis: int | tuple[int, int]) -> float:
    apart, together = (np.linalg.norm(chord, axis=axis) for chord in (x - y, x + y))
    return 2 * float(np.linalg.norm(np.arctan2(apart, together)))
