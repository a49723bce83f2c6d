"""Judges each entry of X, and each variable of a product, on its own scale.

One stiff row or variable can raise the tolerance of the norm above everything else. The scales are lower
bounds that get dearer as they get better, so each is measured only while some entry still fails.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...native.spans import Span
from ..state import State, Vector
from . import rounding
from .rounding import EPSILON, FLOOR

# The relative accuracy that is asked of each entry.
_ENTRYWISE = 1e-7
# Entries of x below this share of a typical one may be the tails of a localised solution, and count as that.
_TAILS = 1e-3
# A variable's relative residual may be this many times that which is asked of all together.
_UNEVEN = 10
# An entry that no step improves has settled within this error of the values that it is made of.
_SETTLED = 1e4 * EPSILON


class Entries:
    """Of the run's present point."""

    def __init__(
        self, state: State, share: float, internal: Vector | None = None, inflation: float = 1.0
    ) -> None:
        """`share` is the relative residual asked of the whole; `internal` is the internal sensitivity.

        A penalty makes the scales `inflation` times the problem's own, which excuses only rounding errors.
        """
        self._entrywise = max(_ENTRYWISE / inflation, FLOOR)
        self.state, self._share, self._internal = state, share, internal
        self._sizes, self._span = np.abs(state.point.field), state.layout.span
        for manifold, block in zip(state.manifolds, state.layout.blocks(self._sizes), strict=True):
            if manifold.is_two_sided and manifold.is_complex:
                # No step moves the imaginary part of a Hermitian diagonal, which is all rounding error.
                np.einsum("...ii->...i", block).imag = 0
        # The rounding error of each entry, over ε.
        self._scales = np.zeros_like(self._sizes)
        self._is_above = self._sizes > (0 if internal is None else _SETTLED * internal)
        self._refinements, self._tail_draws = self._refine(), itertools.count()
        self._tail_scales: Vector | None = None

    def unresolved(self, excuses_tails: bool) -> Vector:
        """A mask of the entries that are not small enough."""
        for _ in self._refinements:
            if not self._span.any(mask := self._failing(excuses_tails)):
                return mask
        return self._failing(excuses_tails)

    def norm(self, mask: Vector) -> float:
        return float(self._span.masked_norm(self._sizes, mask))

    @property
    def noise(self) -> Vector:
        return FLOOR * self._scales

    @cached_property
    def _least(self) -> Vector:
        """For each entry of x, the size below which it may be a tail."""
        state, least = self.state, np.zeros_like(self._sizes)
        for manifold, part in zip(state.manifolds, state.parts, strict=True):
            least[part] = (
                _TAILS * rounding.typical(state.point.x[part], manifold.span) * manifold.has_ambient_metric
            )
        return least

    @cached_property
    def tails(self) -> Vector:
        return np.abs(self.state.point.x) < self._least

    def _refine(self) -> Iterator[None]:
        state, scales = self.state, self._scales
        for draw in range(rounding.DRAWS):
            rounding.raise_to_response(state, draw + 1, scales)
            self._is_above &= self._sizes > self._entrywise * scales
            yield
        if any(
            f.is_constrained and (f.has_ambient_metric or f.has_positive_entries) for f in state.manifolds
        ):
            scales += rounding.projection_error(state, scales)
            self._is_above &= self._sizes > self.noise

    def _failing(self, excuses_tails: bool) -> Vector:
        mask = self._is_above.copy()
        if excuses_tails and self._span.any(mask):
            mask = self._without_tails(mask)
        if len(self.state.parts) > 1:
            for manifold, part in zip(self.state.manifolds, self.state.parts, strict=True):
                if self._lags(part, manifold.span):
                    mask[part] = True
        return mask

    def _without_tails(self, mask: Vector) -> Vector:
        """Tails are excused together, if their correction is tiny and the other entries would not feel it."""
        state, sizes, draw = self.state, self._sizes, next(self._tail_draws)
        if self._span.any(mask & ~self.tails):
            return mask
        changes = self._least * mask
        self._tail_scales = stiffness = rounding.raise_to_response(
            state, draw, np.zeros_like(sizes) if self._tail_scales is None else self._tail_scales, changes
        )
        if self._span.any(mask & (sizes > self._entrywise * stiffness)):
            return mask
        corrections = np.divide(changes * sizes, stiffness, out=changes, where=mask)
        felt = (
            rounding.raise_to_response(state, draw, np.zeros_like(sizes), corrections)
            > self._entrywise * self._scales
        )
        return mask if self._span.any(felt & ~self.tails) else np.zeros_like(mask)

    def _lags(self, part: slice, span: Span) -> bool:
        """Whether a variable owes a small total to the units of the others."""
        norm = span.norm
        inside = 0 if self._internal is None else FLOOR * norm(self._internal[part])
        return bool(norm(self._sizes[part]) > _UNEVEN * self._share * norm(self._scales[part]) + inside)
