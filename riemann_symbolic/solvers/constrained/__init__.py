"""Equalities and inequalities, by the method of multipliers."""

from .api import solve_constrained

__all__ = ["solve_constrained"]
