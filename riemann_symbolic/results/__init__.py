"""What a solver returns, and its files."""
