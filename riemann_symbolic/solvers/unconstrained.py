"""A run without constraints, as the driver sees it: one Newton iteration, reported in the user's terms."""

from __future__ import annotations

from collections.abc import Generator
from typing import Any

from ..results.result import Status
from ..runtime.variables import Ambient
from .iteration import Iteration
from .options import Options
from .scaling.units import UserUnits
from .state import Move, Snapshot


class Unconstrained:
    def __init__(self, iteration: Iteration, units: UserUnits, options: Options) -> None:
        self.state, self._iteration, self._units, self._options = iteration.state, iteration, units, options

    def steps(self) -> Generator[Move, None, str]:
        state, monitor = self.state, self.state.monitor
        try:
            state.begin()
        finally:
            fun, monitor.initial_residual = self.measures()
        monitor.progress.show(0, fun, monitor.initial_residual)
        return (yield from self._iteration.steps())

    def point(self) -> Ambient:
        return self.state.variables.wrap(self._units.point(self.state.point.x))

    def measures(self) -> tuple[float, float]:
        return self._measures(self.state.present())

    def _measures(self, at: Snapshot) -> tuple[float, float]:
        return 0.0 - at.fun if self._options.is_negated else at.fun, self._units.residual(at)

    def outcome(self, status: Status) -> dict[str, Any]:
        at, best = self.state.present(), self._iteration.best
        if status is not Status.CONVERGED and best is not None and best.residual_norm < at.residual_norm:
            at = best
        self.state.close()
        fun, residual = self._measures(at)
        return {
            "x": self.state.variables.wrap(self._units.point(at.x)),
            "fun": fun,
            "residual_norm": residual,
        }
