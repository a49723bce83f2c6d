"""Equalities and inequalities, by the method of multipliers."""

from .multipliers import Multipliers

__all__ = ["Multipliers"]
