"""Where a run's time goes. It is only reported: decisions rest on counted work."""

from __future__ import annotations

import threading
from collections import defaultdict
from time import perf_counter


class _Compiling(threading.local):
    """What this thread has spent on compiling or loading kernels, which any phase may run into."""

    seconds = 0.0


compiling = _Compiling()


class Clock:
    """`with clock(phase):` charges a block to that phase, less the phases inside it."""

    def __init__(self, outermost: str) -> None:
        self._phases, self._seconds = [outermost], defaultdict[str, float](float)
        self._since, self._compiled = perf_counter(), compiling.seconds

    def __call__(self, phase: str) -> Clock:
        self._charge()
        self._phases.append(phase)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        self._charge()
        self._phases.pop()

    def _charge(self) -> None:
        now, compiled = perf_counter(), compiling.seconds
        if compiled != self._compiled:
            self._seconds["kernels"] += compiled - self._compiled
        self._seconds[self._phases[-1]] += now - self._since - (compiled - self._compiled)
        self._since, self._compiled = now, compiled

    def read(self) -> dict[str, float]:
        self._charge()
        return dict(self._seconds)
