"""Eigenpairs and singular triplets of finite-element models, Hamiltonians, graphs and counts."""
