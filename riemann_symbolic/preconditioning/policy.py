"""When a set-up is worth its cost.

The break-even rule of online algorithms: setting up once the iterations have cost as much as the set-up takes
at most twice the optimum. A slow rate of convergence justifies it sooner, and a stall sooner still.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator

from .interface import Cost, Kind, Lifetime
from .work import WorkCount

Estimates = Callable[[Kind], Iterator[Cost]]

# Estimates are rough, so the iterations' work must exceed one by this factor.
_MARGIN = 1.5
# A prediction is trusted only once the iterations have cost this share of the set-up. A stall needs less, but
# not nothing: the damped steps that follow it may be far cheaper than a huge factorisation.
_SHARE_IF_PREDICTED, _SHARE_IF_STALLED = 0.1, 0.01
# The iterations' work between refreshes, in set-ups: of a short-lived one; of a long-lived one; and of one
# that follows an unsymmetric or indefinite matrix, or comes from another run.
_SHORT, _LONG, _DOUBTFUL = 0.5, 4.0, 3.0
# The same for the diagonal of such a matrix, which never settles.
_DIAGONAL = 2.0
# The interval of a long-lived one grows by this factor, since refreshing one that stays good would never end.
_GROWTH = 1.5
# What multigrid leaves of a matrix that suits it, its factors would mostly leave too. So they must promise to
# save this many times their cost.
_HYSTERESIS = 4.0


def successor(
    current: Kind | None, stronger: Iterable[Kind], estimates: Estimates, work: WorkCount
) -> Kind | None:
    """The cheapest kind, once any is due."""
    remaining, done = work.remaining(), work.iterations
    hysteresis = _HYSTERESIS if current is not None and current.is_scalable else 1.0

    def is_due(cost: Cost, kind: Kind | None = None) -> bool:
        if kind is not None and kind.lifetime is Lifetime.POINT and not can_afford(cost.setup, work):
            return False
        setup, total = hysteresis * cost.setup, hysteresis * cost.total
        return done >= _MARGIN * total or (done >= _SHARE_IF_PREDICTED * setup and remaining >= total)

    return cheapest(stronger, estimates, is_due) if is_due(Cost(work.least_setup)) else None


def successor_in_a_stall(
    stronger: Iterable[Kind], estimates: Estimates, work: WorkCount, all_work: float
) -> Kind | None:
    """`all_work` includes that of the run's other solves."""

    def is_due(cost: Cost, kind: Kind | None = None) -> bool:
        return max(work.iterations, all_work) >= _SHARE_IF_STALLED * cost.setup

    return cheapest(stronger, estimates, is_due) if is_due(Cost(work.least_setup)) else None


def cheapest(
    kinds: Iterable[Kind], estimates: Estimates, is_due: Callable[[Cost, Kind], bool] = lambda *_: True
) -> Kind | None:
    """A kind is asked for a sharper estimate only while it is still in the running."""
    best, lowest = None, math.inf
    for kind in sorted(kinds, key=lambda kind: kind.is_relaxation):
        if kind.is_relaxation and best is not None and not best.is_relaxation:
            break
        cost = None
        for cost in estimates(kind):
            if cost.total >= lowest or not is_due(cost, kind):
                break
        else:
            if cost is not None:
                best, lowest = kind, cost.total
    return best


def can_afford(setup: float, work: WorkCount) -> bool:
    """Set-ups that recur at every point never take more than a fixed multiple of the iterations' work."""
    return _SHORT * (work.setups + setup) <= work.iterations


def refresh_interval(kind: Kind, refreshes: int, is_trusted: bool) -> float:
    """The iterations' work for which a set-up is kept, as a multiple of its own."""
    if kind.lifetime is not Lifetime.LONG:
        return _SHORT
    if kind.is_relaxation and not is_trusted:
        return _DIAGONAL
    return (_LONG if is_trusted else _DOUBTFUL) * _GROWTH**refreshes
