"""The 14 systems of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981), each with its standard start."""

import numpy as np
import sympy as sp

import riemann_symbolic as rs


def unknown(n):
    return rs.Variable("x", rs.Euclidean(n))


def column(*entries):
    units = sp.eye(len(entries)).as_immutable()
    return sp.MatAdd(*(sp.MatMul(entry, units[:, k]) for k, entry in enumerate(entries)))


def data(**arrays):
    return [rs.Parameter(name, array.shape) for name, array in arrays.items()], arrays


def power(x, exponent):
    return sp.HadamardPower(x, exponent)


def model(field, **arrays):
    return rs.Problem(field=field).bind(**arrays)


def rosenbrock(n):
    x = unknown(n)
    return model(column(1 - x[0], 10 * (x[1] - x[0] ** 2))), [-1.2, 1]


def powell_singular(n):
    x = unknown(n)
    linear = x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3])
    return model(column(*linear, (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2)), [3, -1, 0, 1]


def powell_badly_scaled(n):
    x = unknown(n)
    return model(column(1e4 * x[0] * x[1] - 1, sp.exp(-x[0]) + sp.exp(-x[1]) - 1.0001)), [0, 1]


def wood(n):
    x = unknown(n)
    first, second = x[1] - x[0] ** 2, x[3] - x[2] ** 2
    field = column(
        -200 * x[0] * first - (1 - x[0]),
        200 * first + 20.2 * (x[1] - 1) + 19.8 * (x[3] - 1),
        -180 * x[2] * second - (1 - x[2]),
        180 * second + 20.2 * (x[3] - 1) + 19.8 * (x[1] - 1),
    )
    return model(field), [-3, -1, -3, -1]


def helical_valley(n):
    x = unknown(n)
    turns = sp.atan(x[1] / x[0]) / (2 * sp.pi) + (1 - sp.sign(x[0])) / 4
    return model(column(10 * (x[2] - 10 * turns), 10 * (sp.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2])), [
        -1,
        0,
        0,
    ]


def watson(n):
    """The gradient of a sum of squares."""
    x, t, k = unknown(n), np.arange(1, 30)[:, None] / 29, np.arange(n)
    (D, V), arrays = data(D=k * t ** (k - 1.0), V=t**k)
    cost = (
        rs.norm(D * x - power(V * x, 2) - sp.OneMatrix(29, 1)) ** 2 + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2
    )
    return rs.Problem(cost=cost / 2).bind(**arrays), np.zeros(n)


def chebyquad(n):
    x, t = unknown(n), sp.Dummy()
    y = 2 * x - sp.OneMatrix(n, 1)
    means = [rs.sum(y.applyfunc(sp.Lambda(t, sp.chebyshevt(k, t)))) / n for k in range(1, n + 1)]
    integrals = [0 if k % 2 else sp.Rational(1, 1 - k * k) for k in range(1, n + 1)]
    return model(column(*np.subtract(means, integrals))), np.arange(1, n + 1) / (n + 1)


def brown_almost_linear(n):
    x, last = unknown(n), np.eye(n)[-1]
    (A, b, e), arrays = data(A=(np.eye(n) + 1) * (1 - last)[:, None], b=(n + 1) - n * last, e=last)
    return model(A * x - b + sp.prod(x[k] for k in range(n)) * e, **arrays), np.full(n, 0.5)


def boundary_value(n):
    x, t = unknown(n), np.arange(1, n + 1) / (n + 1)
    (A, b), arrays = data(A=2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), b=t + 1)
    return model(A * x + power(x + b, 3) / (2 * (n + 1) ** 2), **arrays), t * (t - 1)


def integral_equation(n):
    x, t = unknown(n), np.arange(1, n + 1) / (n + 1)
    (K, b), arrays = data(K=np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t)) / (2 * n + 2), b=t + 1)
    return model(x + K * power(x + b, 3), **arrays), t * (t - 1)


def trigonometric(n):
    x = unknown(n)
    (A,), arrays = data(A=1 + np.diag(np.arange(1.0, n + 1)))
    field = A * (sp.OneMatrix(n, 1) - x.applyfunc(sp.cos)) - x.applyfunc(sp.sin)
    return model(field, **arrays), np.full(n, 1 / n)


def variably_dimensioned(n):
    x, k = unknown(n), np.arange(1.0, n + 1)
    (w,), arrays = data(w=k)
    error = x - sp.OneMatrix(n, 1)
    return model(error + (rs.inner(w, error) + 2 * rs.inner(w, error) ** 3) * w, **arrays), 1 - k / n


def broyden_tridiagonal(n):
    x = unknown(n)
    (A,), arrays = data(A=3 * np.eye(n) - np.eye(n, k=-1) - 2 * np.eye(n, k=1))
    return model(A * x - 2 * power(x, 2) + sp.OneMatrix(n, 1), **arrays), -np.ones(n)


def broyden_banded(n):
    x = unknown(n)
    (A,), arrays = data(A=sum(np.eye(n, k=k) for k in (-5, -4, -3, -2, -1, 1)))
    return model(2 * x + 5 * power(x, 3) + sp.OneMatrix(n, 1) - A * (x + power(x, 2)), **arrays), -np.ones(n)


SIZES = {
    rosenbrock: [2],
    powell_singular: [4],
    powell_badly_scaled: [2],
    wood: [4],
    helical_valley: [3],
    watson: [6, 9],
    chebyquad: [5, 6, 7, 9],
    brown_almost_linear: [10],
    boundary_value: [10],
    integral_equation: [10],
    trigonometric: [10],
    variably_dimensioned: [10],
    broyden_tridiagonal: [10],
    broyden_banded: [10],
}


def farther(start, factor):
    """A start at the origin has no multiples, so all its entries become the factor."""
    return factor * np.asarray(start, float) if np.any(start) or factor == 1 else np.full(len(start), factor)
