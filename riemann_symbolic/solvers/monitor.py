"""The limits and the records of one call of a solver, which all of its subproblems share."""

from __future__ import annotations

import math
import time

from ..native.clock import Clock
from ..native.spans import Ranks
from ..results.result import Setup, Status, Step
from .progress import Progress


class Halt(Exception):
    """Ends a run from wherever its reason shows."""

    def __init__(self, status: Status, message: str | None = None) -> None:
        self.status, self.message = status, message


class Stalled(Halt):
    """No step makes progress. That is a failure only if the point is no solution."""


class Monitor:
    def __init__(
        self,
        ranks: Ranks,
        max_iterations: float = math.inf,
        max_time: float | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.ranks, self.max_iterations, self.progress = ranks, max_iterations, progress or Progress()
        self.started, self.clock = time.perf_counter(), Clock("other")
        self.deadline = self.started + (math.inf if max_time is None else max_time)
        ranks.watch(self.deadline)
        self.history: list[Step] = []
        self.setups: list[Setup] = []
        self.evaluations = self.products = 0
        self.initial_residual = math.nan

    @property
    def is_out_of_steps(self) -> bool:
        return len(self.history) >= self.max_iterations

    @property
    def is_late(self) -> bool:
        return self.ranks.is_late(self.deadline)

    def check_time(self) -> None:
        if self.is_late:
            raise Halt(Status.MAX_TIME)

    def close(self) -> None:
        # Factors that outlive the run in another process would go on watching its clock.
        self.deadline = math.inf
        self.progress.close()
