"""Arithmetic with 70 digits, on arrays of `Decimal`, which holds any double and is quicker than mpmath."""

from decimal import Context, Decimal, localcontext

import numpy as np

# Differences over this step leave 20 digits of a second derivative.
STEP = Decimal("1e-22")
# Newton's method has arrived after a step below the first length, and is lost beyond the second.
ARRIVED, LOST = 1e-15, 10
# A direction with less curvature and slope than this is one along a continuum of solutions. Rounding the data
# tilts such a line, and Newton's method must not follow that.
FLAT = 1e-12

exact = np.frompyfunc(Decimal, 1, 1)
log = np.frompyfunc(Decimal.ln, 1, 1)


def many_digits():
    """Without traps, a wild point gives NaN as it would in doubles."""
    return localcontext(Context(prec=70, traps=[]))


def rounded(array):
    return np.asarray(array).astype(float)


def length(array):
    return float(np.linalg.norm(rounded(array)))


def squares(array):
    return (array * array).sum()


def eliminate(matrix, right, pivoting=True):
    """The solution by Gauss and Jordan, and the pivots. Without pivoting their signs are the inertia."""
    rows, pivots = np.column_stack([matrix, right]), []
    for k in range(len(rows)):
        best = k + np.argmax(abs(rows[k:, k])) if pivoting else k
        rows[[k, best]] = rows[[best, k]]
        pivots.append(rows[k, k])
        row = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], row)
        rows[k] = row
    return rows[:, len(rows) :].reshape(right.shape), rounded(pivots)


def solve(matrix, right):
    return eliminate(matrix, right)[0]


def steps(size):
    return STEP * exact(np.eye(size))


def field_and_jacobian(field, u):
    here = field(u)
    return here, np.array([field(u + step) - here for step in steps(len(u))]).T / STEP


def gradient_and_hessian(cost, u):
    moves, here = steps(len(u)), cost(u)
    ahead, behind = (np.array([cost(u + sign * move) for move in moves]) for sign in (1, -1))
    hessian = np.diag(ahead + behind - 2 * here)
    for i, j in zip(*np.triu_indices(len(u), 1), strict=True):
        hessian[i, j] = hessian[j, i] = cost(u + moves[i] + moves[j]) - ahead[i] - ahead[j] + here
    return (ahead - behind) / (2 * STEP), hessian / STEP**2


def without_continuum(derivative, value):
    if not np.isfinite(matrix := rounded(derivative)).all():
        return derivative, value
    left, sizes, right = np.linalg.svd(matrix)
    is_flat = (sizes < FLAT * sizes[0]) & (abs(rounded(value) @ left) < FLAT * sizes[0])
    if is_flat.sum() != 1 or not is_flat[-1]:
        # Several are those of a plateau at infinity.
        return derivative, value
    u, v = exact(left[:, -1]), exact(right[-1] * np.copysign(sizes[0], left[:, -1] @ right[-1]))
    return derivative + np.outer(u, v), value - u * (u @ value)


def newton(linearise, function, size, has_continuum=False):
    """How far the zero is that Newton's method finds from u = 0, and the derivative there, or None."""
    u = exact(np.zeros(size))
    for _ in range(25):
        value, derivative = linearise(function, u)
        if has_continuum:
            derivative, value = without_continuum(derivative, value)
        step = solve(derivative, value)
        u = u - step
        if length(step) < ARRIVED:
            return length(u), derivative
        if not length(u) < LOST:
            break
    return np.inf, None


def distance_to_zero(field, size):
    return newton(field_and_jacobian, field, size)[0]


def distance_to_critical_point(cost, size, has_continuum=False):
    """From u = 0, and whether that point is a saddle."""
    distance, hessian = newton(gradient_and_hessian, cost, size, has_continuum)
    return distance, hessian is not None and eliminate(hessian, hessian[0], pivoting=False)[1].min() < 0
