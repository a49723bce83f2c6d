"""What the kinds that factorise share: their cost, and an ordering that outlives each set-up."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cache

from scipy import sparse

from ..costs import ANALYSE, SCATTERED
from ..factors.direct import Estimate, Factorizer
from ..factors.library import Matrix
from ..interface import Cost, Lifetime
from ..rows import is_scattered
from ..systems.form import Form
from .common import AnyForm, OnForm


def least_work(form: Form) -> float:
    """Its graph is analysed twice: for a rough estimate of the fill, and for the order."""
    return 2 * ANALYSE * form.entries


class Factorization(OnForm[AnyForm]):
    name = "direct"
    # The factorisations of each matrix.
    copies = 1

    def __init__(self, form: AnyForm) -> None:
        super().__init__(form)
        self.strength = 7 + form.rank
        self._factorizers: dict[int, Factorizer] = {}
        # Those that have been worked out, so that a review needs no new assembly.
        self._known: list[Estimate] = []
        self._is_scattered: bool | None = None

    @property
    def description(self) -> str:
        libraries = dict.fromkeys(f.library for f in self._factorizers.values() if f.library)
        return super().description + "".join(f", by {library}" for library in libraries)

    @abstractmethod
    def matrices(self) -> list[Matrix]:
        """With the patterns that are to be factorised."""

    @abstractmethod
    def iterations(self) -> float:
        """Those that a solve is expected to need."""

    def iteration_work(self, entries: float) -> float:
        return 2 * self.plain_work + 3 * self.copies * entries

    def factorizer(self, k: int) -> Factorizer:
        if k not in self._factorizers:
            self._factorizers[k] = Factorizer(
                self.need.definite,
                self.site.check_time,
                self.copies,
                self.need.damped,
                self.iterations() * self.form.columns,
            )
        return self._factorizers[k]

    def _estimate(self, is_exact: bool, matrices: Callable[[], list[Matrix]]) -> Estimate:
        if len(self._known) <= is_exact:
            parts = [self.factorizer(k).estimate(m, is_exact) for k, m in enumerate(matrices())]
            total = Estimate(sum(part.entries for part in parts), sum(part.work for part in parts))
            self._known += [total] * (1 + is_exact - len(self._known))
        return self._known[is_exact]

    def estimates(self) -> Iterator[Cost]:
        if not self.form.entries:
            return
        yield Cost(self.form.assembly_work + least_work(self.form) * (not self.form.has_dense_data))
        matrices = cache(self.matrices)
        if self._is_scattered is None:
            self._is_scattered = self.form.has_scattered_data or any(
                sparse.issparse(m) and is_scattered(m) for m in matrices()
            )
        if self._is_scattered:
            yield Cost(self.form.assembly_work + SCATTERED * least_work(self.form))
        for is_exact in (False, True):
            entries, work = self._estimate(is_exact, matrices)
            each = self.iteration_work(entries)
            yield Cost(self.form.assembly_work + self.copies * work, self.iterations() * each)

    def setup_work(self) -> float:
        return self.form.assembly_work + self.copies * self._estimate(True, self.matrices).work


class ExactFactorization(Factorization[AnyForm]):
    """Of the derivative itself and not of a definite matrix near it, so it soon goes stale."""

    lifetime = Lifetime.SHORT
