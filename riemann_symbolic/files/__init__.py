"""Readers for the files that matrices come in."""
