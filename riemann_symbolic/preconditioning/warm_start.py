"""A preconditioner on its way from one run to another that starts where it ended."""

from __future__ import annotations

import threading
from typing import NamedTuple

import numpy as np

from ..linear.krylov import Vector
from .interface import Inverse, Need, Site


class WarmStart(NamedTuple):
    need: Need
    # The classes of its holder, its kind and its form, which find the kind again in another run.
    kind: tuple[type, ...]
    # None if it cannot leave its run, and must be set up again.
    inverse: Inverse | None
    # The work of its set-up, and that of all the iterations since.
    setup_work: float
    spent: float


class Borrowed(Inverse):
    """Any number of runs may start from one result, and they share the scratch memory of its inverse."""

    def __init__(self, inverse: Inverse, lock: threading.Lock | None = None) -> None:
        self._inverse, self._lock = inverse, lock or threading.Lock()
        self.work, self.is_definite = inverse.work, inverse.is_definite

    @classmethod
    def of(cls, inverse: Inverse) -> Inverse | None:
        moved = inverse.moved(None)
        return moved if moved is None or isinstance(moved, cls) else cls(moved)

    def moved(self, site: Site | None) -> Inverse | None:
        inverse = self._inverse.moved(site)
        return inverse and Borrowed(inverse, self._lock)

    def update(self) -> None:
        with self._lock:
            self._inverse.update()

    def apply(self, b: np.ndarray, out: Vector) -> None:
        with self._lock:
            self._inverse.apply(b, out)
