"""What each operation means, in NumPy and SciPy."""
