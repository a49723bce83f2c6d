"""The units of each constraint's entries, measured by their response to random moves of the point."""

from __future__ import annotations

import math

import numpy as np

from ...compiler.evaluation.factorization import adjoint
from ...compiler.ir import Node
from ...runtime.constraints import Blocks, Constraints, Derivative
from ...runtime.variables import Variables
from ..verdict.rounding import DRAWS, TIGHT

# With this many draws, a slope is nearly always right to a factor of two.
_DRAWS = 8
# Slopes within this factor of their constraint's median, or of their last value, count as that. The draws'
# noise would otherwise spread the weights, and with them the Hessian's spectrum.
_ALIKE = 4.0
# A measurement serves until an entry of x has changed by this share.
_STALE = 0.2
# A length below this share of another may stand for zero.
VANISHING = 1e-12


def length_of(x: Blocks) -> float:
    return math.hypot(*map(np.linalg.norm, x))


def distance_between(x: Blocks, y: Blocks) -> float:
    return length_of([a - b for a, b in zip(x, y, strict=True)])


def rounding_terms(constraints: Constraints, x: Blocks) -> np.ndarray:
    """Each entry's rounding error over ε: its response to relative changes of all that it is made from."""
    rng, values = np.random.default_rng(0), constraints.values(x)

    def disturb(value: np.ndarray) -> np.ndarray:
        return value * (1 + TIGHT * rng.uniform(-1, 1, value.shape))

    changes = [np.abs(constraints.disturbed_values(x, disturb) - values) for _ in range(DRAWS)]
    return np.nan_to_num(np.max(changes, axis=0), posinf=0.0) / TIGHT


class Scaling:
    """`slopes` are the lengths of the entries' gradients. `terms` are their responses to x's own size."""

    def __init__(self, constraints: Constraints, variables: Variables, rng: np.random.Generator) -> None:
        self.constraints, self.variables, self.rng = constraints, variables, rng
        self.slopes = self.terms = np.zeros(len(constraints.is_inequality))
        self.length = 0.0
        self._measured_at: Blocks | None = None
        self._first: np.ndarray | None = None

    def residuals(self, x: Blocks, shifts: np.ndarray | float = 0.0) -> np.ndarray:
        """The violations. An inequality that has a multiplier must also hold with equality."""
        values = self.constraints.values(x)
        return np.where(self.constraints.is_inequality, np.maximum(values.real, -np.real(shifts)), values)

    def distance(self, residuals: np.ndarray) -> float:
        """Roughly, from the point to where they close."""
        return float(np.linalg.norm(residuals / self.slopes))

    def violation(self, x: Blocks) -> float:
        """As a distance."""
        return self.distance(self.residuals(x))

    def distances(self, residuals: np.ndarray) -> np.ndarray:
        """The same for each constraint."""
        return np.array(
            [np.linalg.norm(residuals[part] / self.slopes[part]) for part in self.constraints.parts]
        )

    def measure(self, x: Blocks) -> None:
        self.length = length_of(x) or self.length or 1.0
        typical = [length_of([block]) / math.sqrt(block.size) for block in x]
        entries = [
            np.abs(block) + own * manifold.has_one_unit
            for manifold, block, own in zip(self.variables.factors, x, typical, strict=True)
        ]
        if self._measured_at is not None and all(
            np.all(np.abs(new - old) <= _STALE * own)
            for new, old, own in zip(x, self._measured_at, entries, strict=True)
        ):
            return
        self._measured_at, along = x, self.constraints.derivative(x)
        self.terms = self._response(along, entries)
        if self._first is None or not self.constraints.are_affine:
            self._measure_slopes(x, along)

    def _measure_slopes(self, x: Blocks, along: Derivative) -> None:
        ones = [np.ones(block.shape) for block in x]
        slopes = self._response(along, ones)
        if not self.constraints.are_affine:
            # A gradient can vanish far from where its constraint binds, as that of ‖x‖² − 1 at the origin.
            slopes = np.fmax(slopes, np.abs(self.constraints.values(x)) / self.length)
        for part in self.constraints.parts:
            own = slopes[part]
            median = np.median(own[own > 0]) if own.any() else 1.0
            own[(own == 0) | are_alike(own, median)] = median
            if self._first is not None and len(own):
                # Some gradients vanish at a degenerate solution, where a huge weight only slows the steps.
                first = self._first[part]
                np.maximum(own, first * min(math.sqrt(np.mean((own / first) ** 2)), 1.0), out=own)
        self._first = slopes if self._first is None else self._first
        self.slopes = np.where(are_alike(slopes, self.slopes), self.slopes, slopes)

    def _response(self, along: Derivative, sizes: Blocks) -> np.ndarray:
        """The typical change of each entry, when those of x move by about these sizes."""
        squares = np.zeros(len(self.slopes))
        for _ in range(_DRAWS):
            move = [self._noise(node, own) for node, own in zip(self.variables.nodes, sizes, strict=True)]
            squares += np.abs(along(move)) ** 2
        return np.nan_to_num(np.sqrt(squares / _DRAWS), posinf=0.0)

    def _noise(self, variable: Node, sizes: np.ndarray) -> np.ndarray:
        # Mere signs would cancel too often in a difference of two entries.
        draw = sizes * self.rng.uniform(-math.sqrt(3), math.sqrt(3), sizes.shape)
        if variable.is_complex:
            draw = draw * np.exp(2j * np.pi * self.rng.random(sizes.shape))
        is_hermitian = variable.declared("symmetric") or variable.declared("hermitian")
        return (draw + adjoint(draw)) / 2 if is_hermitian else draw


def are_alike(a: np.ndarray, b: np.ndarray | float) -> np.ndarray:
    return (a < _ALIKE * b) & (b < _ALIKE * a)
