"""Costs and fields of one Euclidean variable. Each is a function of affine forms, which absorb the change."""

import numpy as np
import scipy.linalg as la
import sympy as sp
from scipy.special import expit
from solvers.trials.coordinates import CHANGES, Coordinates, any_answer, dyadic, well_conditioned
from solvers.trials.exact import (
    distance_to_critical_point,
    distance_to_zero,
    exact,
    length,
    log,
    rounded,
    squares,
)
from solvers.trials.names import named_trial
from solvers.trials.trial import Finding

import riemann_symbolic as rs

times, power = sp.HadamardProduct, sp.HadamardPower


def unknown(names):
    return names.variable("y", rs.Euclidean(names.symbols("n")))


def column(names, name):
    return names.parameter(name, names.symbols("m"), 1)


def noise(rng, change, size, level):
    return (change != "zeros") * level * rng.standard_normal(size)


def any_start(rng, coordinates, answer):
    """Some runs get none, and so begin as far away as the offset is."""
    return None if rng.random() < 0.25 else coordinates.forth(rng.standard_normal(answer.shape))


def near(coordinates, data, forms, function, y):
    """The function of the forms' values, as one of a step from y."""
    values, matrices = coordinates.around(data, forms, y)
    return lambda u: function(*(value + matrix @ u for value, matrix in zip(values, matrices, strict=True)))


def smooth(rng, change, declare, cost, answer, forms, others, start=None, solver=rs.minimize):
    """The trial of a cost with regular critical points. `cost` takes the forms' values and the others."""
    coordinates = Coordinates(rng, change, answer)
    data = coordinates.forms(**forms) | others

    def judge(y):
        constants = [exact(value) for value in others.values()]
        local = near(coordinates, data, forms, lambda *values: cost(*values, *constants), y)
        # Where two rates coincide, only the sum of their amplitudes counts.
        has_continuum = declare is declare_exponentials
        distance, is_saddle = distance_to_critical_point(local, len(answer), has_continuum)
        return Finding(distance, coordinates.floor, is_saddle)

    start = any_start(rng, coordinates, answer) if start is None else coordinates.forth(start)
    return named_trial(change, declare, data, start, judge, solver=solver, note=coordinates.note)


def declare_regression(names):
    return rs.Problem(cost=rs.norm(names.form("J", unknown(names))) ** 2)


def regression(rng, change):
    answer = any_answer(rng, size := int(rng.integers(2, 8)))
    matrix = well_conditioned(rng, size + int(rng.integers(0, 10)), size)
    forms = {"J": (matrix, matrix @ answer + noise(rng, change, len(matrix), rng.choice([0, 1e-6, 0.3])))}
    solver = rs.find_zero if rng.random() < 0.3 else rs.minimize
    return smooth(rng, change, declare_regression, squares, answer, forms, {}, solver=solver)


def declare_logistic(names):
    scores = names.form("J", unknown(names))
    return rs.Problem(cost=rs.sum(rs.softplus(scores)) - rs.inner(column(names, "z"), scores))


def logistic(rng, change):
    """The first samples come again with the other label, so that no plane separates the classes."""
    answer = any_answer(rng, size := int(rng.integers(2, 5)))
    twice = well_conditioned(rng, size, size) / 2
    matrix = np.vstack([twice, twice, dyadic(rng.standard_normal((10, size)))])
    chances = expit(matrix @ answer)
    labels = np.r_[np.zeros(size), np.ones(size), rng.random(10) < chances[-10:]]

    def cost(scores, labels):
        return log((1 + np.exp(scores)).prod()) - labels @ scores

    forms, others = {"J": (matrix, np.zeros(len(matrix)))}, {"z": chances if change == "zeros" else labels}
    return smooth(rng, change, declare_logistic, cost, answer, forms, others)


def fit(rng, change, declare, curve, answer, matrices):
    """A curve through points with little noise, from a start that is a fifth off."""
    values = curve(*(matrix @ answer - vector for matrix, vector in matrices.values()))
    others = {"z": values + noise(rng, change, len(values), 10 ** rng.uniform(-9, -5))}
    start = answer * rng.uniform(0.8, 1.2, len(answer))

    def cost(*values):
        return squares(curve(*values[:-1]) - values[-1])

    return smooth(rng, change, declare, cost, answer, matrices, others, start)


def on_entry(place, size, factors, constant=0.0):
    """The form factors·x[place] + constant."""
    return np.outer(factors, np.eye(size)[place]), np.zeros(len(factors)) - constant


def declare_exponentials(names):
    a, b, c, d = (names.form(name, unknown(names)) for name in "ABCD")
    curve = times(a, b.applyfunc(sp.exp)) + times(c, d.applyfunc(sp.exp))
    return rs.Problem(cost=rs.norm(curve - column(names, "z")) ** 2)


def exponentials(rng, change):
    """Two decays at similar rates."""
    answer, t = abs(any_answer(rng, 4)), np.arange(8) / 8 * rng.choice([0.5, 1, 2])
    answer[3] = dyadic(answer[1] * rng.uniform(1.6, 2.5))
    forms = {name: on_entry(place, 4, -t if place % 2 else np.ones(8)) for place, name in enumerate("ABCD")}
    return fit(
        rng, change, declare_exponentials, lambda a, b, c, d: a * np.exp(b) + c * np.exp(d), answer, forms
    )


def declare_rational(names):
    above, below = (names.form(name, unknown(names)) for name in "AB")
    return rs.Problem(cost=rs.norm(times(above, power(below, -1)) - column(names, "z")) ** 2)


def rational(rng, change):
    """A line over a parabola, on a short interval. Their roots have opposite signs, so they do not cancel."""
    answer, t = abs(any_answer(rng, 4)) * [1, -1, 1, 1], np.arange(12) / 16 * rng.choice([0.25, 1, 4])
    zeros = np.zeros(12)
    forms = {"A": (np.c_[zeros + 1, t, zeros, zeros], zeros), "B": (np.c_[zeros, zeros, t, t * t], zeros - 1)}
    return fit(rng, change, declare_rational, np.divide, answer, forms)


def declare_thermistor(names):
    a, b, c = (names.form(name, unknown(names)) for name in "ABC")
    return rs.Problem(
        cost=rs.norm(times(a, times(b, power(c, -1)).applyfunc(sp.exp)) - column(names, "z")) ** 2
    )


def thermistor(rng, change):
    """Meyer's curve a·exp(b/(t + c)), whose valley is curved as well as narrow."""
    answer, ones, t = abs(any_answer(rng, 3)), np.ones(8), np.arange(8) / 8 * rng.choice([0.125, 0.5, 2])
    forms = {"A": on_entry(0, 3, ones), "B": on_entry(1, 3, 2 * ones), "C": on_entry(2, 3, ones, t)}
    return fit(rng, change, declare_thermistor, lambda a, b, c: a * np.exp(b / c), answer, forms)


def declare_wells(names):
    v = names.form("J", unknown(names))
    return rs.Problem(cost=rs.inner(column(names, "z"), power(v, 4) - 2 * power(v, 2)))


def wells(rng, change):
    """A double well of its own depth along each axis. The start lies on the ridge of one."""
    answer = any_answer(rng, size := int(rng.integers(2, 6)))
    matrix, depths = well_conditioned(rng, size, size), 10 ** rng.uniform(-3, 0, size)
    vector, place = matrix @ answer - 1, np.r_[0, 1 + rng.choice([0, 0.3]) * rng.uniform(-1, 1, size - 1)]
    start, forms = la.solve(matrix, vector + place), {"J": (matrix, vector)}
    return smooth(
        rng, change, declare_wells, lambda v, z: z @ (v**4 - 2 * v**2), answer, forms, {"z": depths}, start
    )


def declare_quartic(names):
    v = names.form("J", unknown(names))
    return rs.Problem(cost=rs.sum(power(v, 4)) + rs.inner(column(names, "z"), power(v, 2)))


def quartic(rng, change):
    """The Hessian at the answer is singular, or zero. J is square, so rounding the data leaves it so."""
    answer = any_answer(rng, size := int(rng.integers(2, 6)))
    matrix, weights = well_conditioned(rng, size, size), np.r_[0.0, rng.random(size - 1) < 0.5]
    coordinates = Coordinates(rng, change, answer)
    data = coordinates.forms(J=(matrix, matrix @ answer)) | {"z": weights}

    def judge(y):
        (value,), (slope,) = coordinates.around(data, "J", y)
        return Finding(length(la.solve(rounded(slope), rounded(value))), coordinates.floor)

    start = any_start(rng, coordinates, answer)
    return named_trial(change, declare_quartic, data, start, judge, note=coordinates.note)


def declare_monotone(names):
    y = unknown(names)
    rows = names.parameter("L", *names.symbols("n m"))
    return rs.Problem(field=rows * (names.form("G", y) + power(names.form("J", y), 3)))


def monotone(rng, change):
    """A field that is no gradient and has one zero. Its equations stay, or change as a gradient's would."""
    answer = any_answer(rng, size := int(rng.integers(2, 8)))
    root, skew = well_conditioned(rng, size, size), dyadic(rng.standard_normal((size, size)))
    matrix, coordinates = root @ root.T / 4 + skew - skew.T, Coordinates(rng, change, answer)
    data = coordinates.forms(G=(matrix, matrix @ answer + answer**3), J=(np.eye(size), np.zeros(size)))
    data["L"] = coordinates.widened(coordinates.matrix if rng.random() < 0.5 else np.eye(size)).T

    def judge(y):
        field = near(coordinates, data, "GJ", lambda linear, v: linear + v**3, y)
        return Finding(distance_to_zero(field, size), coordinates.floor)

    start = any_start(rng, coordinates, answer)
    return named_trial(
        change, declare_monotone, data, start, judge, solver=rs.find_zero, note=coordinates.note
    )


def declare_low_rank(names):
    n, m, k, p = names.symbols("n m k p")
    U, V = names.variable("U", rs.Euclidean(n, p)), names.variable("V", rs.Euclidean(k, p))
    return rs.Problem(cost=rs.norm(names.form("J", U) * V.T - names.parameter("M", m, k)) ** 2)


def low_rank(rng, change):
    """The solutions are a continuum. All give the same product, which no change of the left factor alters."""
    rows, cols, rank = (int(size) for size in (*rng.integers(4, 8, 2), rng.integers(1, 4)))
    answer, other = well_conditioned(rng, rows, rank), well_conditioned(rng, cols, rank)
    target = answer @ other.T + noise(rng, change, (rows, cols), rng.choice([0, 0.05]))
    left, values, right = la.svd(target)
    best = left[:, :rank] * values[:rank] @ right[:rank]
    coordinates = Coordinates(rng, change, answer)
    data = coordinates.forms(J=(np.eye(rows), 0 * answer)) | {"M": target}

    def judge(point):
        (factor,), _ = coordinates.around(data, "J", point["U"])
        return Finding(length(factor @ exact(point["V"]).T - exact(best)) / la.norm(best), coordinates.floor)

    start = {"U": coordinates.forth(rng.standard_normal(answer.shape)), "V": rng.standard_normal(other.shape)}
    return named_trial(change, declare_low_rank, data, start, judge, note=coordinates.note)


FAMILIES = dict.fromkeys(
    (regression, logistic, exponentials, rational, thermistor, wells, quartic, monotone, low_rank), CHANGES
)
