"""Sparse Cholesky factors of a matrix whose blocks follow a graph."""

from .elimination import Elimination
from .factors import BlockFactors
from .pattern import BlockPattern

__all__ = ["BlockFactors", "BlockPattern", "Elimination"]
