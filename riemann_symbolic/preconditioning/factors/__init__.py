"""Factorisations of sparse and dense matrices."""
