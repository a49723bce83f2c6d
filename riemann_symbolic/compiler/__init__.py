"""A matrix IR, and the stages that turn it into Numba source. `program.py` is the driver."""
