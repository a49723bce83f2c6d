"""Measures how much of the field at the current point is rounding error."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ..compiler.evaluate import evaluate
from .run import Run

EPSILON = float(np.finfo(float).eps)


@lru_cache(maxsize=1)
def _signs(size: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 2, size, np.int8) * np.int8(2) - np.int8(1)


def _respond(run: Run, factors: np.ndarray, out: np.ndarray, allowance: float = 0.0) -> None:
    """out = ∇X·(|x|∘factors). Each |x| grows by `allowance` times a typical entry."""
    np.abs(run.point.x, out=out)
    # Entries that tend to zero count as rounding errors of the others, or of the start.
    out += EPSILON * run.start_size / math.sqrt(run.layout.size)
    if allowance:
        for start, stop in zip(run.layout.starts, run.layout.starts[1:], strict=False):
            out[start:stop] += allowance * np.linalg.norm(out[start:stop]) / math.sqrt(stop - start)
    out *= factors
    with run.space.borrow(1) as (change,):
        run.point.product(run.point.apply("to_coordinates", out, change), out)


def sensitivity(run: Run) -> float:
    """The change in X when each entry of x changes by its own size, with a random sign."""
    with run.space.borrow(1) as (response,):
        _respond(run, _signs(run.layout.size), response)
        square = run.space.dot(response, response)
    return math.sqrt(square) if math.isfinite(square) else 0.0


def entrywise_sensitivity(run: Run, allowance: float) -> np.ndarray:
    """The same for each entry of X. Three draws, so that no entry is small by chance."""
    rng, largest = np.random.default_rng(0), np.zeros(run.layout.size)
    with run.space.borrow(1) as (response,):
        for _ in range(3):
            _respond(run, rng.uniform(-1, 1, run.layout.size), response, allowance)
            np.fmax(largest, np.abs(response, out=response), out=largest)
    return largest


def internal_sensitivity(run: Run) -> np.ndarray:
    """For each entry of X, the change when every intermediate value changes by its own size.

    This sees cancellation inside the expression, as in exp(x) − 1, at the price of two NumPy evaluations.
    """
    binding, rng, size = run.binding, np.random.default_rng(0), 1e-11
    program = binding.program
    field = program.lower(program.derivation.field)
    known = binding.known_values() | dict(zip(program.derivation.variables, run.point.blocks, strict=True))

    def disturb(value: Any) -> Any:
        is_dense = isinstance(value, np.ndarray)
        return value * (1 + size * rng.uniform(-1, 1, value.shape)) if is_dense else value

    plain, disturbed = (
        run.layout.join(evaluate(field, dict(known), binding.sizes, how)) for how in (None, disturb)
    )
    return np.nan_to_num(np.abs(disturbed - plain) / size, posinf=0.0)
