"""Experiments from Bortoloti, Fernandes and Ferreira, "On the globalization of Riemannian Newton method"."""
