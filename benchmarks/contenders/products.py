"""The Hessian product of the Rayleigh and Brockett costs, by hand in NumPy and in jitted JAX."""

import numpy as np

from benchmarks.contenders import Outcome
from benchmarks.problems import sym


def by_hand(task):
    hessian = task.problem.at(task.start).hessian
    return lambda: Outcome(hessian(task.tangent), 1)


def padded(A):
    """Columns and values with every row padded to one length, which XLA fuses into a single loop."""
    lengths = np.diff(A.indptr)
    stored = np.arange(lengths.max()) < lengths[:, None]
    columns, values = np.zeros(stored.shape, np.int32), np.zeros(stored.shape)
    columns[stored], values[stored] = A.indices, A.data
    return list(zip(columns.T.copy(), values.T.copy(), strict=True))


def jitted(task, layout):
    import jax
    from jax.experimental import sparse

    jax.config.update("jax_enable_x64", True)
    A, X, twice = task.data["A"], task.start, 2 * task.data.get("w", 1.0)
    S = sym(X.T @ ((A @ X) * twice))
    convert = {"padded": padded, "bcsr": sparse.BCSR.from_scipy_sparse, "bcoo": sparse.BCOO.from_scipy_sparse}

    def multiply(A, V):
        if layout != "padded":
            return A @ V
        shape = (-1,) + (1,) * (V.ndim - 1)
        return sum(values.reshape(shape) * V.at[columns].get(mode="clip") for columns, values in A)

    @jax.jit
    def hessian(A, X, S, V):
        W = multiply(A, V) * twice - V.dot(S)
        return W - X.dot(sym(X.T @ W))

    arguments = jax.device_put((convert[layout](A), X, S, task.tangent))
    hessian(*arguments).block_until_ready()
    return lambda: Outcome(hessian(*arguments).block_until_ready(), 1)
