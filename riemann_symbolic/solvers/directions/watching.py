"""Ends the solve for a Newton correction as soon as it is deep enough."""

from __future__ import annotations

import itertools
from collections.abc import Callable

from ...preconditioning.control import Preconditioning
from ..state import State
from ..verdict.correction import Depth

# No set-up can pay for itself in the last solve of a run, unless that takes more iterations than this.
_FEW = 25


def watch_for(state: State, depth: Depth, preconditioning: Preconditioning) -> Callable[..., bool]:
    count = itertools.count()

    def watch(residual: float, passes: float = 0.0) -> bool:
        state.tick(residual)
        if depth.is_reached(residual, preconditioning.is_nearly_inverse):
            return True
        return next(count) >= _FEW and preconditioning.watch(residual, passes)

    return watch
