"""Directions: each solves a local model of the problem, and owns the preconditioner that it needs."""
