"""Smoothed aggregation that learns its smooth vectors, such as the rotations of a slender elastic body.

They start from the iterate, which is smooth itself, and from noise. A plain hierarchy then removes from them
all that it can handle, and what is left is what it lacks.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from ..interface import Cost
from ..multigrid import modes
from ..multigrid.coarsening import Level
from ..multigrid.v_cycle import Multigrid
from ..systems.form import Form
from .smoothed import SmoothedAggregation

# A body in space has three rotations.
_LEARNT, _CYCLES = 3, 8
# Two hierarchies, the second of them twice as wide, and the cycles between them.
_DEARER = 3


class AdaptiveAggregation(SmoothedAggregation):
    method = "adaptive aggregation"

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        self.strength += 2

    def estimates(self) -> Iterator[Cost]:
        for cost in super().estimates():
            yield cost
            if self.components <= 1:
                yield Cost(np.inf)

    def setup_work(self) -> float:
        return _DEARER * super().setup_work()

    def levels(self, matrix: csr_array) -> list[Level]:
        size, width = matrix.shape[0], max(modes.components(matrix), 1)
        cycle = Multigrid(super().levels(matrix), _LEARNT, self.site.space.threaded)
        vectors, correction = np.empty((2, size, _LEARNT))
        cycle(np.random.default_rng(0).standard_normal(vectors.size), vectors.ravel())
        if (iterate := self.form.iterate()) is not None and len(iterate) == size:
            iterate = iterate.real[:, :_LEARNT]
            vectors[:, : iterate.shape[1]] += iterate * (
                np.linalg.norm(vectors) / (np.linalg.norm(iterate) or 1)
            )
        for _ in range(_CYCLES):
            cycle((matrix @ vectors).ravel(), correction.ravel())
            vectors -= correction / cycle.scale
        return modes.hierarchy(
            matrix, width, np.c_[modes.constants(size, width), np.linalg.qr(vectors)[0] * size**0.5]
        )
