"""The componentwise backward error (Oettli and Prager, 1964): each entry of X beside its own terms.

An iterative solve measures residuals by their norm, so it cannot see a row that is far softer than the
others. This can. The terms are lower bounds that get dearer as they get better, so they are measured only
while some entry still fails.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..state import State, Vector
from . import rounding
from .correction import SHALLOW
from .noise import SIGNIFICANT, Noise
from .rounding import DRAWS, FLOOR, LIMIT, TIGHT

# An entry's backward error may be this many times that which is asked of all together.
_UNEVEN = 1e3
# Entries of x below this share of a typical one may be the tails of a localised solution.
_TAILS = 1e-3


class Unresolved(NamedTuple):
    """The entries that fail."""

    norm: float
    # Those of them that may be tails.
    tails: Vector
    # Whether all are, and would pass if their entries of x were as large as tails can be.
    are_excused: bool
    # The rounding error of every entry.
    noise: Vector


class Entries:
    """Of the present point."""

    def __init__(self, state: State, share: float, noise: Noise | None = None) -> None:
        """`share` is the relative residual that is asked of the whole."""
        self.state, self._span = state, state.layout.span
        # With one unit, no change of units can have made an entry small, and a wrong one is far above this.
        least = SHALLOW * LIMIT if all(manifold.has_one_unit for manifold in state.manifolds) else TIGHT
        self._bound = max(least, _UNEVEN * share)
        self._values = np.abs(state.point.field)
        for manifold, block in zip(state.manifolds, state.layout.blocks(self._values), strict=True):
            if manifold.is_two_sided and manifold.is_complex:
                # No step moves the imaginary part of a Hermitian diagonal, which is all rounding error.
                np.einsum("...ii->...i", block).imag = 0
        self._measured = 0.0 if noise is None else SIGNIFICANT * noise.entries()
        self.terms = np.zeros_like(self._values)

    def above_rounding(self) -> Vector:
        """A mask, after `unresolved`."""
        return self._values > FLOOR * self.terms + self._measured

    def unresolved(self) -> Unresolved | None:
        state, span, terms = self.state, self._span, self.terms
        failing = self._values > self._measured
        if self._pass(failing, terms, None):
            return None
        if any(
            m.is_constrained and (m.has_ambient_metric or m.has_positive_entries) for m in state.manifolds
        ):
            terms += rounding.projection_error(state, terms)
            failing &= self._values > FLOOR * terms
            if not span.any(failing):
                return None
        least = np.zeros_like(terms)
        for manifold, part in zip(state.manifolds, state.parts, strict=True):
            if manifold.has_ambient_metric:
                least[part] = _TAILS * rounding.typical(state.point.x[part], manifold.span)
        tails, norm = (
            failing & (np.abs(state.point.x) < least),
            float(span.masked_norm(self._values, failing)),
        )
        are_excused = not span.any(failing & ~tails) and self._pass(failing, np.zeros_like(terms), least)
        return Unresolved(norm, tails, are_excused, FLOOR * terms + self._measured)

    def _pass(self, failing: Vector, terms: Vector, changes: Vector | None) -> bool:
        """Raises `terms` to the response to changes of these sizes, or of x's own, and updates `failing`."""
        state = self.state
        for number in range(DRAWS):
            with state.space.borrow(1) as (response,):
                response[:] = rounding.sizes(state, response) if changes is None else changes
                np.abs(rounding.response(state, (number + 1) % DRAWS, response), out=response)
                np.fmax(terms, response, out=terms, where=response < np.inf)
                failing &= self._values > np.multiply(terms, self._bound, out=response)
            if not self._span.any(failing):
                return True
        return False
