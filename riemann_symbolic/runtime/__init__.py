"""A problem as data, its kernels, and a model that binds them to the user's arrays."""
