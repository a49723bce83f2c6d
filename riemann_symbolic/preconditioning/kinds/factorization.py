"""What the kinds that factorise share: their price."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ...errors import DataError
from ..factors.direct import Fill, fits_in_memory
from ..interface import Price
from ..ledger import FEW
from .common import OnForm

# The work of ordering, per stored entry; and of factorising, per entry of the factors and per multiply-add.
_ORDER, _FILL, _FLOP = 300, 70, 0.6


class Factorization(OnForm):
    name, strength = "direct", 3

    @property
    def fill(self) -> Fill:
        return self.form.fill

    def quotes(self) -> Iterator[Price]:
        form = self.form
        if form.is_two_sided or not form.entries:
            return
        # Estimating the fill costs a fair part of the least that a factorisation can.
        yield Price(form.assembly_work + 2 * _ORDER * form.entries * (not form.groups[0].is_dense))
        each = 2 * form.plain_work + form.fill.entries * (3 + form.groups[0].shape[1] // 2)
        yield Price(self.setup_work(), FEW * each if self.need.definite else 0)

    def setup_work(self) -> float:
        form, fill = self.form, self.fill
        if not fits_in_memory(fill):
            return math.inf
        if form.groups[0].is_dense:
            return form.assembly_work + fill.flops
        return form.assembly_work + _ORDER * form.entries + _FILL * fill.entries + _FLOP * fill.flops

    def require_memory(self) -> None:
        if not fits_in_memory(self.fill):
            raise DataError(
                f'preconditioner="direct" would need about {self.fill.entries:.1e} entries for its factors, '
                'more than memory holds; use "amg" or "auto"'
            )
