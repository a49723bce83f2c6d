"""Which preconditioner is worth its price now.

Rent or buy: paying for a set-up once its price has gone on iterations costs at most twice the optimum. A slow
rate of convergence justifies it sooner, and a stall sooner still.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator

from .interface import Kind, Price
from .ledger import Ledger

Quotes = Callable[[Kind], Iterator[Price]]

# Prices are rough, so the rent must exceed one by this factor.
_MARGIN = 1.5
# A prediction is trusted only once this share of the set-up has been spent. A stall needs less, but not
# nothing: the damped steps that follow it may be far cheaper than a huge factorisation.
_DOWN_PAYMENT, _DOWN_PAYMENT_IN_A_STALL = 0.1, 0.01


def successor(
    current: Kind | None, stronger: Iterable[Kind], quotes: Quotes, ledger: Ledger, has_stalled: bool
) -> Kind | None:
    """The cheapest kind, once any is due."""
    remaining = math.inf if has_stalled else ledger.remaining()
    loyalty = 1.0 if current is None or has_stalled else current.loyalty()

    def is_due(price: Price) -> bool:
        if has_stalled:
            return ledger.all_work >= _DOWN_PAYMENT_IN_A_STALL * price.setup
        setup, total = loyalty * price.setup, loyalty * price.total
        return ledger.rent >= _MARGIN * total or (ledger.rent >= _DOWN_PAYMENT * setup and remaining >= total)

    if not is_due(Price(ledger.entry_fee)):
        return None
    kinds = list(stronger)
    due = cheapest(kinds, quotes, is_due)
    if due is None or due.is_stopgap or has_stalled:
        return due
    # Its own quote shows that this much work lies ahead, so one that is cheaper in all needs no down payment.
    # It goes first, which spares the others their dearer quotes.
    return (
        cheapest([due, *(kind for kind in kinds if kind is not due and not kind.is_stopgap)], quotes) or due
    )


def cheapest(
    kinds: Iterable[Kind], quotes: Quotes, is_due: Callable[[Price], bool] = lambda _: True
) -> Kind | None:
    """A kind is asked for a sharper quote only while it is still in the running."""
    best, lowest = None, math.inf
    for kind in sorted(kinds, key=lambda kind: kind.is_stopgap):
        if kind.is_stopgap and best is not None and not best.is_stopgap:
            break
        price = None
        for price in quotes(kind):
            if price.total >= lowest or not is_due(price):
                break
        else:
            if price is not None:
                best, lowest = kind, price.total
    return best
