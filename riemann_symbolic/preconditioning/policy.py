"""Which preconditioner is worth its price now.

Rent or buy: paying for a set-up once its price has gone on iterations costs at most twice the optimum. A slow
rate of convergence justifies it sooner.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from .interface import Kind, Price
from .ledger import Ledger

# Prices are rough, so the rent must exceed one by this factor.
_MARGIN = 1.5
# A prediction is trusted only once this share of the set-up has been spent.
_DOWN_PAYMENT = 0.2


def successor(current: Kind | None, kinds: Iterable[Kind], ledger: Ledger, has_stalled: bool) -> Kind | None:
    """A stronger kind that is due, and of several the cheapest."""
    remaining = math.inf if has_stalled else ledger.remaining()
    loyalty = 1.0 if current is None or has_stalled else current.loyalty

    def is_due(price: Price) -> bool:
        setup, total = loyalty * price.setup, loyalty * price.total
        return ledger.rent >= _MARGIN * total or (ledger.rent >= _DOWN_PAYMENT * setup and remaining >= total)

    if not is_due(Price(ledger.entry_fee)):
        return None
    best, lowest = None, math.inf
    for kind in sorted(kinds, key=lambda kind: kind.is_stopgap):
        if (current is not None and kind.strength <= current.strength) or (kind.is_stopgap and best):
            continue
        price = None
        for price in kind.quotes():
            if price.total >= lowest or not is_due(price):
                break
        else:
            if price is not None:
                best, lowest = kind, price.total
    return best
