"""The units of each constraint's entries, measured by their response to random moves of the point."""

from __future__ import annotations

import math

import numpy as np

from ...compiler.evaluation.factorization import adjoint
from ...compiler.ir import Node
from ...runtime.constraints import Blocks, Constraints, Derivative
from ...runtime.variables import Variables

# With the first number of draws, a slope is nearly always right to a factor of two. Later ones lean on it.
_FIRST_DRAWS, _DRAWS = 16, 4
# Slopes within this factor of their constraint's median, or of their last value, count as that. The draws'
# noise would otherwise spread the weights, and with them the Hessian's spectrum.
_ALIKE = 4.0
# A measurement serves until an entry of x has changed by this share.
_STALE = 0.2
# A gap is closed at this share of its constraint's own terms.
CLOSED = 1e-9
# Terms can vanish, as at a bound of zero, and a gap above this share of them says that they do. It must then
# be below the second share of what typical entries of x would give. The third share of that is always enough.
_VANISHING, _OF_TYPICAL, _ROUNDING = 1e-3, 1e-12, 1e-15
# A point that passes near the origin has not become small, so `length` falls by at most this factor a time.
_FASTEST_SHRINKING = 1e-3


def length_of(x: Blocks) -> float:
    return math.hypot(*map(np.linalg.norm, x))


class Gauge:
    """`slopes` are the lengths of the entries' gradients. `sizes` are those of the terms that they add up."""

    def __init__(self, constraints: Constraints, variables: Variables, rng: np.random.Generator) -> None:
        self.constraints, self.variables, self.rng = constraints, variables, rng
        self.slopes = self.sizes = self._typical_sizes = np.zeros(len(constraints.is_inequality))
        self.length = 0.0
        self._measured_at: Blocks | None = None
        self._first: np.ndarray | None = None

    def gaps(self, x: Blocks, shifts: np.ndarray | float = 0.0) -> np.ndarray:
        """The violations. An inequality that has a multiplier must also hold with equality."""
        values = self.constraints.values(x)
        return np.where(self.constraints.is_inequality, np.maximum(values.real, -np.real(shifts)), values)

    def distance(self, gaps: np.ndarray) -> float:
        """Roughly, from the point to where they close."""
        return float(np.linalg.norm(gaps / self.slopes))

    def distances(self, gaps: np.ndarray) -> np.ndarray:
        """The same for each constraint."""
        return np.array([np.linalg.norm(gaps[part] / self.slopes[part]) for part in self.constraints.parts])

    def tolerances(self, gaps: np.ndarray) -> np.ndarray:
        shares = np.where(np.abs(gaps) > _VANISHING * self.sizes, _OF_TYPICAL, _ROUNDING)
        return CLOSED * self.sizes + shares * self._typical_sizes

    def measure(self, x: Blocks) -> None:
        self.length = max(length_of(x), _FASTEST_SHRINKING * self.length) or 1.0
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
        self.sizes = self._response(along, entries, _DRAWS)
        if self._first is None or not self.constraints.are_affine:
            self._measure_slopes(x, along)
        self._typical_sizes = self.slopes.copy()
        for part, places in zip(self.constraints.parts, self.constraints.unknowns, strict=True):
            self._typical_sizes[part] *= max(typical[k] for k in places)

    def _measure_slopes(self, x: Blocks, along: Derivative) -> None:
        ones = [np.ones(block.shape) for block in x]
        slopes = self._response(along, ones, _FIRST_DRAWS if self._first is None else _DRAWS)
        if not self.constraints.are_affine:
            # A gradient can vanish far from where its constraint binds, as that of ‖x‖² − 1 at the origin.
            slopes = np.fmax(slopes, np.abs(self.constraints.values(x)) / self.length)
        for part in self.constraints.parts:
            own = slopes[part]
            median = np.median(own[own > 0]) if own.any() else 1.0
            own[(own == 0) | _are_alike(own, median)] = median
            if self._first is not None and len(own):
                # Some gradients vanish at a degenerate solution, where a huge weight only slows the steps.
                first = self._first[part]
                np.maximum(own, first * min(math.sqrt(np.mean((own / first) ** 2)), 1.0), out=own)
        self._first = slopes if self._first is None else self._first
        self.slopes = np.where(_are_alike(slopes, self.slopes), self.slopes, slopes)

    def _response(self, along: Derivative, sizes: Blocks, draws: int) -> np.ndarray:
        """The typical change of each entry, when those of x move by about these sizes."""
        squares = np.zeros(len(self.slopes))
        for _ in range(draws):
            move = [self._noise(node, own) for node, own in zip(self.variables.nodes, sizes, strict=True)]
            squares += np.abs(along(move)) ** 2
        return np.nan_to_num(np.sqrt(squares / draws), posinf=0.0)

    def _noise(self, variable: Node, sizes: np.ndarray) -> np.ndarray:
        # Mere signs would cancel too often in a difference of two entries.
        draw = sizes * self.rng.uniform(-math.sqrt(3), math.sqrt(3), sizes.shape)
        if variable.is_complex:
            draw = draw * np.exp(2j * np.pi * self.rng.random(sizes.shape))
        is_hermitian = variable.declared("symmetric") or variable.declared("hermitian")
        return (draw + adjoint(draw)) / 2 if is_hermitian else draw


def _are_alike(a: np.ndarray, b: np.ndarray | float) -> np.ndarray:
    return (a < _ALIKE * b) & (b < _ALIKE * a)
