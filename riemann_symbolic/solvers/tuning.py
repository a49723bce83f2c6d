"""The paths that only save time or widen the basin of convergence. Tests and benchmarks switch them off."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator


@dataclasses.dataclass(frozen=True)
class Paths:
    scaled_start: bool = True
    rescaling: bool = True
    davidson: bool = True
    lanczos: bool = True
    ridge: bool = True
    perturbed_start: bool = True
    diagonal_dominance: bool = True
    variable_projection: bool = True
    watchdog: bool = True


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
