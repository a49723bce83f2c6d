"""The paths that only save time or widen the basin of convergence. Tests and benchmarks switch them off."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator


@dataclasses.dataclass(frozen=True)
class Paths:
    """Read a switch last in its condition: benchmarks.ablation reruns the cases that have read it."""

    # Units.
    scaled_start: bool = True
    row_fitting: bool = True
    smooth_frames: bool = True
    rescaling: bool = True
    # Eigenproblems.
    davidson: bool = True
    lanczos: bool = True
    chebyshev: bool = True
    bound_sharpening: bool = True
    degree_ramp: bool = True
    stagnation_test: bool = True
    # Trust regions.
    ridge: bool = True
    perturbed_start: bool = True
    diagonal_dominance: bool = True
    variable_projection: bool = True
    exponent_cap: bool = True
    approximate_wolfe: bool = True
    growth_when_blocked: bool = True
    # Positive entries.
    boundary_descent: bool = True
    boundary_rescue: bool = True
    # Zeros. The watchdog also serves inequalities.
    watchdog: bool = True
    short_newton_steps: bool = True
    huge_step_check: bool = True
    damping_rescaling: bool = True
    random_restarts: bool = True


paths = Paths()


@contextlib.contextmanager
def without(*names: str) -> Iterator[None]:
    """For the whole process."""
    global paths
    before, paths = paths, dataclasses.replace(paths, **dict.fromkeys(names, False))
    try:
        yield
    finally:
        paths = before
