"""Preconditioners: the kinds behind `interface.Kind`, the `policy` that compares them, a run's `control`."""
