"""Sparse Cholesky factors of a matrix whose blocks follow a graph.

SciPy's SuperLU makes two factors, and knows nothing of the blocks. In symmetric mode, with its order given,
it was measured to take 4 times as long on a planar pose graph of 1,045 nodes, and 6 to 12 times as long on
spatial pose graphs and on grids. Nor can it replace a pivot, which is how a gauge freedom is held here.
"""

from .elimination import Elimination
from .factors import BlockFactors
from .pattern import BlockPattern

__all__ = ["BlockFactors", "BlockPattern", "Elimination"]
