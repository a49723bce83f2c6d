"""Krylov methods on flat vectors."""
