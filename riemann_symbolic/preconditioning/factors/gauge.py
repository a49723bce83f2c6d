"""Block Cholesky factors of a matrix that symmetries leave singular.

A symmetry of the cost, such as a rigid motion of all poses, shows as pivots of about zero in the last nodes
of each connected component. The diagonal entries take their place, which fixes the gauge as a prior on those
nodes would.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..rows import without_zeros
from .supernodal import BlockFactors, Elimination

# As shares of the diagonal: a pivot that is zero to rounding, and one that a symmetry may explain.
_ZERO, _SYMMETRY = 1e-11, 1e-8
# Away from a minimum, a symmetry's pivot may be negative. Beyond this share, holding it would grow the next.
_OFF_MINIMUM = 0.1
# Points pin a rigid motion in space down only three at a time.
_LAST_NODES = 3


def gauge_fixed_factors(
    elimination: Elimination, values: np.ndarray, diagonal: np.ndarray, check_time: Callable[[], object]
) -> BlockFactors:
    """Raises SetupFailed if the matrix is not semidefinite."""
    is_last, sizes = elimination.last_unknowns(_LAST_NODES), without_zeros(np.abs(diagonal))
    floors = sizes * np.where(is_last, _SYMMETRY, _ZERO)
    lowest = -sizes * np.where(is_last, _OFF_MINIMUM, _ZERO)
    return elimination.factorize(values, floors, lowest, sizes, check_time)
