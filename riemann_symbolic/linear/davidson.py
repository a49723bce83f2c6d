"""The lowest eigenpairs of a Hermitian pencil, by Davidson's method with thick, locally optimal restarts.

Each iteration corrects one panel of Ritz vectors, the window, and solves the problem on the enlarged basis.
Converged pairs stay in the basis but leave the window. A restart keeps the wanted Ritz vectors, some spare
ones, and the window's previous vectors, which preserves the rate of conjugate gradients.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..native.spans import total_of
from .basis import Basis, Breakdown
from .operators import Operator
from .panels import Panel, Panels
from .ritz import Ritz, definite_pairs, inverted_pairs

Array = np.ndarray
# The panels that are added between restarts, at least.
_LEAST_GROWTH = 2
# Residuals this far below the largest since the images were computed may be their rounding errors.
_FADED = 1e-13
# Ritz values this far below the terms that they are made of would hand their rounding errors on.
_CANCELLED = 1e6
# A converged Ritz value moves by less than these shares of the wanted ones' spread and of their size.
_MOVED, _ROUNDING = 1e-6, 1e-10


class Pencil(NamedTuple):
    """sign·A·x = θ·B·x, where no B stands for the identity."""

    sign: float
    a: Operator
    b: Operator | None
    is_semidefinite: bool = False
    # Whether it is known to have no positive eigenvalue.
    is_negative: bool = False

    def pairs(self, a: Array, b: Array, wanted: int, count: int | None = None) -> Ritz:
        """Of its projections."""
        h = self.sign * a
        pairs = None if self.is_semidefinite else definite_pairs(h, b, wanted, count)
        if (pairs := pairs or inverted_pairs(h, b, wanted)) is None:
            raise Breakdown
        return pairs


class Window(NamedTuple):
    """Ritz pairs, by their numbers, and their residuals."""

    numbers: Array
    values: Array
    residuals: Panel
    norms: Array


def panel_width(wanted: int) -> int:
    """Sparse products take eight columns for little more than two. Beyond that, dense work dominates."""
    return 1 if wanted == 1 else 4 if wanted <= 3 else 8


def kept_panels(wanted: int, width: int) -> int:
    return -(-(wanted + (width + 1) // 2) // width)


def capacity(wanted: int, width: int) -> int:
    """The most columns that the basis has."""
    kept = kept_panels(wanted, width)
    return (kept + 1 + max(_LEAST_GROWTH, -(-kept * 2 // 3))) * width


class Davidson:
    def __init__(self, pencil: Pencil, panels: Panels, wanted: int, rng: np.random.Generator) -> None:
        self.pencil, self.wanted, self.width = pencil, wanted, panel_width(wanted)
        # A singular B gives no inner product.
        self.basis = Basis(panels, self.width, [pencil.a, pencil.b, *[None] * pencil.is_semidefinite], rng)
        self.capacity = capacity(wanted, self.width)
        self.ritz = Ritz(np.zeros(0), np.zeros((0, 0)))
        self._previous: Array | None = None
        # Each Ritz pair's last known residual norm, and its value then.
        self.norms, self._values_then = np.full((2, self.capacity), np.inf)
        self._peak = 0.0

    def start(self, x: Array, noise: float = 0.0, spare_panels: int = 0) -> None:
        """From these columns, plus `noise` times their size. Noise also fills the panels."""
        basis, width = self.basis, self.width
        basis.clear()
        for first in range(0, x.shape[1] + spare_panels * width, width):
            own = x[:, first : first + width]
            if noise or own.shape[1] < width:
                panel = basis.noise()
                if noise and own.shape[1]:
                    panel *= (
                        noise * basis.panels.span.norm(own[:, 0]) / np.sqrt(total_of(basis.panels.rows) / 12)
                    )
                    panel[:, : own.shape[1]] += own
                else:
                    panel[:, : own.shape[1]] = own
            else:
                (panel := basis.take())[...] = own
            basis.extend(panel)
        self._previous, self._peak = None, 0.0
        self.forget()
        self._solve()

    def forget(self) -> None:
        """Every residual is to be measured again."""
        self.norms[:] = np.inf

    def refresh(self) -> None:
        self._restart(np.arange(self.width))
        self.basis.refresh()
        self._peak = 0.0
        self._solve()

    def _solve(self) -> None:
        self.ritz = self.pencil.pairs(self.basis.projections[0], self.basis.projections[1], self.wanted)

    def window(self, bounds: Callable[[Array], Array]) -> Window | None:
        """The lowest pairs whose residuals exceed their `bounds`, and spare ones. None if there are none.

        `bounds` maps all Ritz values to those of the pairs that must converge.
        """
        basis, panel = self.basis, self.basis.take()
        while True:
            values, vectors = self.ritz
            limits = bounds(values)
            count, norms = len(limits), self.norms[: len(limits)]
            # A pair that has moved is another one: a lower eigenvalue has turned up.
            moved = np.abs(values[:count] - self._values_then[:count])
            is_open = ~(norms <= limits) | (
                moved > _MOVED * (values[count - 1] - values[0]) + _ROUNDING * np.abs(values[:count]).max()
            )
            if not is_open.any():
                basis.give_back(panel)
                return None
            later = np.arange(count, basis.size)
            numbers = np.concatenate([np.flatnonzero(is_open), later, np.flatnonzero(~is_open)[::-1]])[
                : self.width
            ]
            chosen, shifts = vectors[:, numbers], values[numbers]
            coefficients = np.vstack([self.pencil.sign * chosen, -shifts * chosen])
            basis.panels.combine([*basis.images[0], *basis.images[1]], coefficients, [panel])
            sizes = basis.panels.norms(panel)
            if not np.isfinite(sizes).all():
                raise Breakdown
            is_wanted = numbers < count
            largest = sizes[is_wanted].max()
            if largest < _FADED * self._peak:
                self.refresh()
                continue
            self._peak = max(self._peak, largest)
            self.norms[numbers], self._values_then[numbers] = sizes, shifts
            if (sizes[is_wanted] > limits[numbers[is_wanted]]).any():
                return Window(numbers, shifts, panel, sizes)

    def expand(self, window: Window, correction: Panel) -> None:
        """By a panel of the basis's own."""
        if self.basis.size + self.width > self.capacity:
            self._previous = self._restart(window.numbers)
        else:
            self._previous = self.ritz.vectors
        self.basis.extend(correction)
        self._solve()

    def _restart(self, numbers: Array) -> Array:
        """Gives the Ritz vectors in the new basis."""
        vectors, kept = self.ritz.vectors, kept_panels(self.wanted, self.width) * self.width
        if kept + self.width >= len(vectors) or self._previous is None:
            return vectors
        previous = np.zeros((len(vectors), self.width), vectors.dtype)
        previous[: len(self._previous)] = self._previous[:, np.minimum(numbers, self._previous.shape[1] - 1)]
        values, sizes = (
            self.ritz.values[: self.wanted + 1],
            np.abs(self.basis.projections[0].diagonal()) ** 0.5,
        )
        has_cancelled = (sizes @ np.abs(vectors[:, : self.wanted])).max() ** 2 > _CANCELLED * np.abs(
            values
        ).max()
        change = self.basis.shrink(np.hstack([vectors[:, :kept], previous]))
        if has_cancelled:
            self.basis.refresh()
        self._previous = None
        return change @ vectors[:, :kept]

    def lowest(self, out: Panel) -> Panel:
        """As many Ritz vectors as `out` has columns."""
        self.basis.panels.combine(self.basis.vectors, self.ritz.vectors[:, : out.shape[1]], [out])
        return out
