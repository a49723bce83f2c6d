"""One process against several ranks, on the 3-D Poisson quotient (`python -m benchmarks.ranks`)."""
