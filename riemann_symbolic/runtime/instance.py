"""What solvers and diagnostics work with. `Model` is its public face."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..errors import DataError
from .binding import Binding
from .point import Point
from .rescaling import Units
from .variables import Variables


class Instance:
    def __init__(
        self,
        binding: Binding,
        variables: Variables,
        bind_pullback: Callable[[], Binding],
        in_units: Callable[[Units], Instance],
    ) -> None:
        """`in_units` gives the same problem with its variables measured in those."""
        self.binding, self.variables, self._bind_pullback = binding, variables, bind_pullback
        self.in_units = in_units
        self.has_cost = binding.program.derivation.cost is not None

    @cached_property
    def pullback_binding(self) -> Binding:
        """For `minimize`. Only with a mass matrix does it differ from the covariant derivative's."""
        has_mass = any(factor.item.B is not None for factor in self.variables.factors)
        return self._bind_pullback() if has_mass else self.binding

    @property
    def bindings(self) -> set[Binding]:
        """Those that exist so far."""
        return {self.binding, vars(self).get("pullback_binding", self.binding)}

    def require_whole(self, what: str) -> None:
        if self.binding.layout.span.is_split:
            raise DataError(f"rs.Rows does not cover {what}; use it on a smaller model, in one process")

    def at(self, blocks: Sequence[np.ndarray], point: Point | None = None) -> Point:
        """An evaluated point, in new memory or in that of `point`."""
        point = point or Point(self.binding)
        point.layout.join(blocks, point.x)
        point.evaluate()
        return point
