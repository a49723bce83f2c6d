"""Dense solves of Σ L·V·R = C, for variables whose terms have a full factor on both sides."""

from __future__ import annotations

from collections.abc import Iterator

from ..interface import Inverse, Price
from ..systems.columns import ColumnSystems
from ..systems.groups import Group
from .jacobi import Diagonal
from .lu import LU

# Multiply-adds of the eigenvalue or Schur decompositions, per n³, in the ledger's units.
_DECOMPOSE = 3


class Sylvester(LU):
    name, strength, is_fleeting = "sylvester", 3, True

    def applies(self) -> bool:
        return not (self.form.is_empty or self.need.damping)

    def is_wanted_at_once(self) -> bool:
        """Where the compiler found a dense Sylvester equation, solving it costs only a few products."""
        return all(group.is_sylvester and group.is_dense for group in self.form.groups)

    def quotes(self) -> Iterator[Price]:
        if self.form.is_two_sided and not any(group.has_remainder for group in self.form.groups):
            yield Price(self.setup_work())

    def setup_work(self) -> float:
        return self.form.assembly_work + _DECOMPOSE * sum(group.shape[0] ** 3 for group in self.form.groups)

    def set_up(self) -> Inverse:
        inverse = self.form.joined(self._inverse)
        inverse.is_exact = all(group.is_sylvester for group in self.form.groups)
        return inverse

    def _inverse(self, group: Group, systems: ColumnSystems) -> Inverse:
        if not group.is_sylvester:
            return Diagonal(systems)
        if group.is_dense:
            return group.sylvester(self.site.point, self.need.definite)
        return self._factors(group, systems)
