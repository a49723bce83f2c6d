"""The solvers' factors of a sum over a graph, as a preconditioner for its least eigenvalue."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..errors import SetupFailed
from ..linear.krylov import Vector
from ..preconditioning.interface import Need
from ..preconditioning.kinds import every_kind
from ..preconditioning.kinds.block_cholesky import BlockCholesky
from ..runtime.instance import Instance
from ..runtime.point import Point
from .criticality import state_at


def graph_inverse(instance: Instance, point: Point, most_work: float) -> Callable[[Vector], Vector] | None:
    """A definite inverse of nearly the derivative, if it has blocks that are cheap enough to factorise."""
    run = state_at(instance, point.x)
    kind = next(kind for kind in every_kind(run, Need(definite=True)) if isinstance(kind, BlockCholesky))
    try:
        if not kind.applies() or kind.setup_work() > most_work:
            return None
        factors = kind.set_up(0.0)
    except SetupFailed:
        return None

    def inverse(r: Vector) -> Vector:
        factors.apply(r, out := np.empty_like(r))
        return out

    return inverse
