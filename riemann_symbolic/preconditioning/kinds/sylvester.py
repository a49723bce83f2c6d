"""Dense solves of Σ L·V·R = C, for variables whose terms have a full factor on both sides."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from ..factors.direct import Factorizer
from ..factors.sylvester import DiagonalSylvester
from ..interface import Cost, Inverse, Lifetime
from ..systems.columns import ColumnSystems
from ..systems.separate import Separate
from .common import OnForm
from .jacobi import Diagonal
from .shifted import Columns

# The work of the eigenvalue or Schur decompositions, per n³.
_DECOMPOSE = 3
# Curvature below this share of a trust region's shift would send the step far beyond the radius.
_STIFFENING = 0.1


class Sylvester(OnForm[Separate]):
    name, method, strength, lifetime = "sylvester", "Sylvester solves", 8, Lifetime.POINT

    def applies(self) -> bool:
        return self.form.applies

    def is_wanted_at_once(self) -> bool:
        """Where the compiler found a dense Sylvester equation, solving it costs only a few products."""
        return all(terms.is_sylvester and terms.is_dense for terms in self.form.variables)

    def estimates(self) -> Iterator[Cost]:
        if self.form.is_two_sided and not any(terms.has_remainder for terms in self.form.variables):
            yield Cost(self.setup_work())

    def setup_work(self) -> float:
        cubes = sum(terms.shape[0] ** 3 for terms in self.form.variables if terms.is_dense)
        return self.form.assembly_work + _DECOMPOSE * cubes

    def set_up(self, shift: float) -> Inverse:
        inverse = self.form.joined(partial(self._inverse, shift=shift))
        inverse.is_exact = all(terms.is_sylvester for terms in self.form.variables)
        return inverse

    def _inverse(self, k: int, systems: ColumnSystems, shift: float) -> Inverse:
        terms = self.form.one_sided[k]
        if not terms.is_sylvester:
            return Diagonal(systems, self.site.space)
        if terms.is_dense:
            inverse = terms.sylvester(self.site.point, self.need.definite)
            if shift and self.need.definite and isinstance(inverse, DiagonalSylvester):
                inverse.stiffen(_STIFFENING * shift)
            return inverse
        return Columns(systems, Factorizer(False, self.site.check_time, terms.shape[1]), lambda: None)
