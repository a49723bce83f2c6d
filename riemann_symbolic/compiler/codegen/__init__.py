"""From passes to Numba source."""
