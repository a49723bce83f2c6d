"""Steps that lower a cost, with a file for each decision: how far to solve, what to accept, how far to trust
the model, and whether a critical point is a saddle."""

from .stepper import TrustRegion

__all__ = ["TrustRegion"]
