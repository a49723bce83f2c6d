"""Multigrid hierarchies, and cycles on the library's threads."""
