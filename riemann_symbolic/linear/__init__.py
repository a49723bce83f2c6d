"""Krylov methods, Sylvester solves and preconditioners, on flat vectors and SciPy matrices."""
