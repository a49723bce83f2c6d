"""A run with constraints, as the driver sees it."""

from __future__ import annotations

import contextlib
from collections.abc import Generator
from typing import Any

import numpy as np

from ...results.result import Result, Status
from ...runtime.constraints import Constraints
from ...runtime.variables import Ambient, Variables
from ..monitor import Monitor
from ..options import Options
from ..state import Move
from .method import Method
from .subproblems import Subproblems

_SOLVED = "The KKT conditions hold: the residual and the violation meet the tolerance."
_WITHOUT_MULTIPLIERS = (Status.INFEASIBLE, Status.UNBOUNDED, Status.NON_FINITE)


class Multipliers:
    def __init__(
        self,
        constraints: Constraints,
        variables: Variables,
        x0: Ambient | Result | None,
        options: Options,
        monitor: Monitor,
        resources: contextlib.ExitStack,
        rng: np.random.Generator,
    ) -> None:
        self._constraints, self._variables = constraints, variables
        given = None if x0 is None else variables.nearest(x0.x if isinstance(x0, Result) else x0, "the start")
        self._subproblems = Subproblems(constraints, variables, options, rng, monitor, resources)
        start = given or self._subproblems.random_point()
        self._method = Method(self._subproblems, start, _inherited(constraints, x0, self._subproblems.sense))

    def steps(self) -> Generator[Move, None, str]:
        yield from self._method.solve()
        return _SOLVED

    def point(self) -> Ambient:
        return self._variables.wrap([block.copy() for block in self._subproblems.state.point.blocks])

    def measures(self) -> tuple[float, float]:
        point = self._subproblems.state.point
        return self._constraints.cost(point.blocks), point.residual_norm

    def outcome(self, status: Status) -> dict[str, Any]:
        constraints, method = self._constraints, self._method
        values = constraints.values(method.x)
        violations = np.where(constraints.is_inequality, values.real, np.abs(values))
        return {
            "x": self._variables.wrap([block.copy() for block in method.x]),
            "fun": constraints.cost(method.x),
            "residual_norm": method.residual_norm,
            "violation": float(violations.max(initial=0.0)) + 0.0,
            "multipliers": constraints.wrap(self._subproblems.sense * method.multipliers + 0.0),
        }


def _inherited(constraints: Constraints, start: object, sense: float) -> np.ndarray | None:
    if not isinstance(start, Result) or start.status in _WITHOUT_MULTIPLIERS:
        return None
    if (flat := constraints.unwrap(start.multipliers)) is None:
        return None
    return np.where(constraints.is_inequality, np.maximum(sense * flat.real, 0), sense * flat)
