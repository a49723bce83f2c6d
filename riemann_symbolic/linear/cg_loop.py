"""The arithmetic of conjugate gradients, compiled, since small problems would wait for the interpreter."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..native.launch import run_on_vectors, run_plan
from ..native.pointers import reals
from ..native.store import entry_point

Array = np.ndarray
GOES_ON, SOLVED, BLOCKED = range(3)


def _iterate(
    plan: Array,
    result: int,
    combine: int,
    conjugate_step: int,
    x: Array,
    r: Array,
    d: Array,
    image: Array,
    settings: Array,
    count: int,
    rz: float,
    xx: float,
    xd: float,
    dd: float,
    slope: float,
    energy: float,
    curvature: float,
    reach: float,
) -> tuple[Any, ...]:
    """Up to `count` iterations. The last one leaves x and d as they are.

    `plan` computes image = A·d, and ⟨d, image⟩ at the address `result`. If it is empty, they are given.
    `reach` is the longest multiple of d that the radius allows, or NaN if that is Euclidean.
    """
    floor, ceiling, per_energy, per_root_energy = settings[0], settings[1], settings[2], settings[3]
    per_length, flat, radius, shift = settings[4], settings[5], settings[6], settings[7]
    ending, done, alpha, square, lowest = GOES_ON, 0, 0.0, rz, math.inf
    while ending == GOES_ON and done < count:
        if done:
            xx, xd, dd = run_on_vectors(conjugate_step, x, d, r, r, alpha, square / rz, 0.0, 0.0)
            rz = square
        done += 1
        if len(plan):
            run_plan(plan, d, image)
            curvature = reals(result)[0]
        curvature += shift * dd
        alpha = rz / curvature
        moved = xx + alpha * (2 * xd + alpha * dd)
        is_outside = moved > radius * radius if math.isnan(reach) else alpha > reach
        if is_outside or not 0 < curvature < math.inf:
            ending = BLOCKED
            break
        slope, energy = slope - alpha * rz, energy + alpha * rz
        square = run_on_vectors(combine, r, r, image, d if shift else r, 1.0, alpha, alpha * shift, 0.0)[0]
        lowest = min(lowest, square)
        error = (
            per_energy * energy
            + per_root_energy * math.sqrt(energy)
            + per_length * math.sqrt(max(moved, 0.0))
        )
        if math.sqrt(square) <= max(floor, min(ceiling, error)) or energy < flat * moved:
            ending = SOLVED
    return ending, done, alpha, curvature, square, lowest, rz, xx, xd, dd, slope, energy


def iterator() -> Any:
    return entry_point(
        _iterate, f"(int64[::1], {'int64, ' * 3}{'float64[::1], ' * 5}int64, {'float64, ' * 8})"
    )
