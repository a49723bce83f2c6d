"""Conjugate gradients on Newton's equation in the Ritz basis, where it falls apart into (A − θⱼB)·zⱼ = rⱼ.

Each column has its own shift and coefficients, and rests once it is solved. The equations are taken on the
complement of the basis, where they are definite as soon as that holds all lower eigenvectors.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .basis import Basis
from .davidson import Pencil, Window
from .panels import Panel

# A solve that gains more than this is wasted, since the shifts change.
_GAIN = 0.1


def column_cg(
    pencil: Pencil, basis: Basis, window: Window, goals: np.ndarray, limit: int, watch: Callable[[], bool]
) -> int:
    """Overwrites the residuals with the solutions, and gives the iterations. `watch` may end them."""
    panels, r = basis.panels, window.residuals
    z, d, image, weighted = scratch = [basis.take() for _ in range(4)]
    z.fill(0.0)
    d[...] = r
    one, squares = np.ones(basis.width), window.norms**2
    goals, is_active = np.maximum(goals, _GAIN * window.norms) ** 2, squares > 0

    def diagonal(*blocks: np.ndarray) -> np.ndarray:
        return np.vstack([np.diag(block) for block in blocks])

    for iteration in range(1, limit + 1):
        pencil.a.apply(d, image)
        if pencil.b is not None:
            pencil.b.apply(d, weighted)
        shifted: list[Panel] = [image, d if pencil.b is None else weighted]
        panels.combine(shifted, diagonal(pencil.sign * one, -window.values), [image])
        curvatures = panels.gram([d], [image]).diagonal().real
        # Along negative curvature lies a lower Ritz value, so that direction is the best answer.
        is_downhill = is_active & ~(curvatures > 0)
        is_active &= ~is_downhill
        steps = np.divide(squares, curvatures, out=1.0 * is_downhill, where=is_active)
        panels.combine([z, d], diagonal(~is_downhill * one, steps), [z])
        panels.combine([r, image], diagonal(one, -steps * is_active), [r])
        basis.deflate(r)
        squares, earlier = panels.norms(r) ** 2, squares
        is_active &= squares > goals
        if not is_active[goals < np.inf].any() or iteration == limit or watch():
            break
        turns = np.divide(squares, earlier, out=0 * one, where=is_active)
        panels.combine([r, d], diagonal(is_active * one, turns), [d])
        basis.project_out(d)
    r[...] = z
    basis.give_back(*scratch)
    return iteration
