"""All that a factorisation needs to know of the pattern, worked out once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ....errors import TooLarge
from ....memory import memory_limit
from .factors import BlockFactors
from .numeric import factorized
from .ordering import least_fill_order
from .pattern import BlockPattern
from .supernodes import Supernodes

# Factors get half of the memory, and the last ones may live on while the next are made.
_BYTES_PER_ENTRY = 2 * 2 * 8


class Elimination:
    """An order of the nodes, and the factor's shape: it stores `entries`, and takes `flops` multiply-adds.

    Raises TooLarge if the entries exceed `most_entries`, or the memory.
    """

    def __init__(self, pattern: BlockPattern, most_entries: float | None = None) -> None:
        allowed: float = memory_limit() // _BYTES_PER_ENTRY
        allowed = allowed if most_entries is None else min(allowed, most_entries)
        order = least_fill_order(pattern, allowed)
        if order is None or (panels := Supernodes(pattern, order, allowed)).entries > allowed:
            raise TooLarge(f"the Cholesky factor would have more than {allowed:.1e} entries")
        self.pattern, self._panels = pattern, panels
        self.entries, self.flops = panels.entries, panels.flops
        # The unknown of each column of the factor.
        moves = pattern.node_starts[panels.order] - panels.node_starts[:-1]
        self._unknowns = np.repeat(moves, pattern.widths[panels.order]) + np.arange(pattern.unknowns)

    def last_unknowns(self, nodes: int) -> np.ndarray:
        """A mask of those in the last nodes of each connected component.

        A node without unknowns neither counts nor connects.
        """
        # In a depth-first order each component is one run, which ends with its root.
        roots, places = self._panels.roots, np.arange(len(self._panels.order))
        is_last = np.zeros(len(self.pattern.widths), bool)
        is_last[self._panels.order] = roots[np.searchsorted(roots, places)] - places < nodes
        return np.repeat(is_last, self.pattern.widths)

    def factorize(
        self,
        values: np.ndarray,
        floors: np.ndarray,
        lowest: np.ndarray,
        substitutes: np.ndarray,
        check_time: Callable[[], object] = lambda: None,
    ) -> BlockFactors:
        """The values must be symmetric: of two mirrored entries, either may be read.

        A pivot above its unknown's floor is used. One from `lowest` up to the floor is replaced by the
        substitute, which holds that unknown. Any other raises SetupFailed, as does one that ends up infinite
        or not positive.
        """
        given = {"floors": floors, "lowest": lowest, "substitutes": substitutes}
        pivots = [_checked(name, array, self.pattern.unknowns) for name, array in given.items()]
        values = _checked("values", values, self.pattern.entries)
        factor, held = factorized(self._panels, self._unknowns, values, pivots, check_time)
        return BlockFactors(self._panels, self._unknowns, factor, held)


def _checked(name: str, array: np.ndarray, size: int) -> np.ndarray:
    if np.shape(array) != (size,) or np.iscomplexobj(array):
        raise ValueError(f"{name} must be a real vector of length {size}")
    return np.ascontiguousarray(array, np.float64)
