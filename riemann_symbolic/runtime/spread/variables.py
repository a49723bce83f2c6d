"""Points and tangents of which each rank gives its rows."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...distributed.communicator import Communicator
from ...native.spans import total_of
from ..rows import Rows
from ..variables import Ambient, Variables
from .data import checksum, require_same


class SpreadVariables(Variables):
    ranks: Communicator

    def unwrap(self, value: Ambient, what: str) -> list[np.ndarray]:
        """Collective. A split variable may also be given whole."""
        blocks = self.ranks.call(lambda: Variables.unwrap(self, self._own_rows(value, what), what))
        replicated = {
            f"{what} for {name!r} differs between {{ranks}}, though that variable is not split": checksum(
                block
            )
            for name, factor, block in zip(self.names, self.factors, blocks, strict=True)
            if not factor.span.is_split
        }
        if replicated:
            require_same(self.ranks, replicated)
        return blocks

    def _own_rows(self, value: Ambient, what: str) -> Ambient:
        if not isinstance(value, Mapping) and len(self.names) > 1:
            return value
        named = self._by_name(value, what) if isinstance(value, Mapping) else {self.names[0]: value}
        for name, factor in zip(self.names, self.factors, strict=True):
            if isinstance(given := named.get(name), Rows):
                named[name] = given.rows
            elif isinstance(given, np.ndarray) and given.shape[:1] == (total_of(factor.rows),):
                named[name] = factor.span.own(given)
        return named
