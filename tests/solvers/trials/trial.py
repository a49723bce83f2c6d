"""One solve, and whether its status told the truth."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np
from solvers.trials.exact import many_digits

import riemann_symbolic as rs

# An answer is right below the first error and wrong above the second. Between them either status is true.
RIGHT, WRONG = 1e-8, 1e-6
# Nor is it wrong within this multiple of the error that rounding the exact answer causes.
ROUNDINGS = 100


class Finding(NamedTuple):
    # In well-scaled coordinates, over the answer's spread. It includes the distance from the manifold.
    error: float
    # The typical error of the exact answer once it is rounded to doubles.
    floor: float = 0.0
    is_saddle: bool = False


class Verdict(Enum):
    RIGHT_SUCCESS = "right success"
    FALSE_SUCCESS = "FALSE SUCCESS"
    FAILURE_AT_ANSWER = "FAILURE AT A RIGHT ANSWER"
    HONEST_FAILURE = "honest failure"


@dataclass
class Trial:
    problem: rs.Problem
    data: dict
    # None for a random one.
    start: object
    # From a point to its `Finding`.
    judge: Callable
    solver: Callable = rs.minimize
    # The sizes that were drawn for the change.
    note: str = ""

    def solve(self, seed, max_iterations=400, **options):
        model = self.problem.bind(**self.data)
        return self.solver(model, self.start, seed=seed, max_iterations=max_iterations, **options)

    def examine(self, point):
        parts = point.values() if isinstance(point, dict) else [point]
        if not all(np.isfinite(part).all() for part in parts):
            return Finding(np.inf)
        with many_digits(), np.errstate(all="ignore"):
            finding = self.judge(point)
        return finding._replace(is_saddle=finding.is_saddle and self.solver is rs.minimize)


def verdict(success, finding):
    if success:
        is_near = finding.error <= max(WRONG, ROUNDINGS * finding.floor)
        return Verdict.RIGHT_SUCCESS if is_near and not finding.is_saddle else Verdict.FALSE_SUCCESS
    is_right = finding.error < RIGHT and not finding.is_saddle
    return Verdict.FAILURE_AT_ANSWER if is_right else Verdict.HONEST_FAILURE


def rounding(point):
    """The standard deviation of each entry's rounding error."""
    return np.spacing(abs(point)) / 12**0.5
