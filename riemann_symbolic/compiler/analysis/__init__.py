"""Reads structure off expressions: terms L·v·R, couplings of items, and costs on a subspace."""
