"""Least squares under constraints, with a planted answer and multipliers, or with no feasible point."""

import numpy as np
import scipy.linalg as la
from solvers.trials.coordinates import CHANGES, Coordinates, any_answer, dyadic, well_conditioned
from solvers.trials.exact import distance_to_zero, exact, length, solve, squares
from solvers.trials.flat import any_start, unknown
from solvers.trials.names import ALPHABETS, named_trial
from solvers.trials.trial import Finding

import riemann_symbolic as rs


def planted(rng, change, answer, normals):
    """The form of a cost whose gradient at the answer the normals balance. For "zeros" they bear no force."""
    matrix = well_conditioned(rng, len(answer), len(answer))
    force = normals.T @ rng.uniform(0.2, 2, len(normals)) * (change != "zeros")
    return matrix, matrix @ answer + la.solve(matrix.T, force)


def distance_on_face(residual, slope, gaps, normals):
    """To the least ‖residual + slope·u‖ with gaps + normals·u = 0. Rounded data keep the planted face."""
    system = np.block([[slope.T @ slope, normals.T], [normals, exact(np.zeros((len(gaps),) * 2))]])
    return length(solve(system, np.r_[slope.T @ residual, gaps])[: slope.shape[1]])


def misfit(names):
    return rs.norm(names.form("J", unknown(names))) ** 2


def declare_box(names):
    y = unknown(names)
    low, high = (names.parameter(name, *y.shape) for name in ("low", "high"))
    return rs.Problem(cost=misfit(names), inequalities=[low - y, y - high])


def box(rng, change):
    answer = any_answer(rng, size := int(rng.integers(2, 8)))
    sides = np.r_[rng.choice([-1, 1]), rng.integers(-1, 2, size - 1)]
    form = planted(rng, change, answer, np.diag(sides)[sides != 0])
    below, above = dyadic(rng.uniform(0.5, 2, (2, size))) * [sides >= 0, sides <= 0]
    coordinates = Coordinates(rng, change, answer)
    used, is_idle = coordinates.used, ~np.isin(np.arange(len(coordinates.idle)), coordinates.used)
    low, high = coordinates.forth(answer - below) - is_idle, coordinates.forth(answer + above) + is_idle
    data = coordinates.forms(J=form) | {"low": low, "high": high}

    def judge(y):
        (residual,), (slope,) = coordinates.around(data, "J", y)
        gaps = exact(y[used]) - exact(np.where(sides < 0, low[used], high[used]))
        normals = exact(coordinates.spread * coordinates.inverse)
        distance = distance_on_face(residual, slope, gaps[sides != 0], normals[sides != 0])
        return Finding(
            max(distance, np.maximum(low - y, y - high)[is_idle].max(initial=0)), coordinates.floor
        )

    start = any_start(rng, coordinates, answer)
    return named_trial(change, declare_box, data, start, judge, note=coordinates.note)


def linear(rng, change, declare, inactive):
    answer = any_answer(rng, size := int(rng.integers(2, 8)))
    active = well_conditioned(rng, size, int(rng.integers(1, size))).T
    normals = np.vstack([active, any_answer(rng, inactive, size)])
    slacks = np.r_[np.zeros(len(active)), dyadic(rng.uniform(0.2, 2, inactive))]
    form, coordinates = planted(rng, change, answer, active), Coordinates(rng, change, answer)
    data = coordinates.forms(J=form, C=(normals, normals @ answer + slacks))

    def judge(y):
        (residual, gaps), (slope, rows) = coordinates.around(data, "JC", y)
        return Finding(
            distance_on_face(residual, slope, gaps[slacks == 0], rows[slacks == 0]), coordinates.floor
        )

    start = any_start(rng, coordinates, answer)
    return named_trial(change, declare, data, start, judge, note=coordinates.note)


def declare_polytope(names):
    return rs.Problem(cost=misfit(names), inequalities=[names.form("C", unknown(names), "k")])


def polytope(rng, change):
    return linear(rng, change, declare_polytope, inactive=3)


def declare_plane(names):
    return rs.Problem(cost=misfit(names), equalities=[names.form("C", unknown(names), "k")])


def plane(rng, change):
    return linear(rng, change, declare_plane, inactive=0)


def declare_shell(names):
    return rs.Problem(cost=misfit(names), equalities=[rs.norm(names.form("C", unknown(names))) ** 2 - 1])


def shell(rng, change):
    """The nearest point of a sphere, by a curved equality. The farthest is the only other critical point."""
    answer = any_answer(rng, size := int(rng.integers(2, 6)))
    outward, eye = np.eye(size)[rng.integers(size)], np.eye(size)
    target = answer + dyadic(rng.uniform(-0.7, 2)) * outward
    coordinates = Coordinates(rng, change, answer)
    data = coordinates.forms(J=(eye, target), C=(eye, answer - outward))

    def judge(y):
        (residual, radius), (slope, rows) = coordinates.around(data, "JC", y)

        def stationarity(u):
            gradient, normal = (residual + slope @ u) @ slope, (radius + rows @ u) @ rows
            along = gradient - normal * (normal @ gradient) / squares(normal)
            return along + normal * (squares(radius + rows @ u) - 1)

        return Finding(distance_to_zero(stationarity, size), coordinates.floor, radius @ exact(outward) < 0)

    start = any_start(rng, coordinates, answer)
    return named_trial(change, declare_shell, data, start, judge, note=coordinates.note)


def infeasible(rng, change):
    """Two half-spaces face away from each other. Their normals round alike, so they stay parallel."""
    answer = any_answer(rng, size := int(rng.integers(2, 8)))
    normal = np.eye(size)[0] if rng.random() < 0.5 else any_answer(rng, size)
    normals, gap = np.array([normal, -normal]), 10 ** rng.uniform(-3, 0)
    form, coordinates = planted(rng, change, answer, normals[:1]), Coordinates(rng, change, answer)
    data = coordinates.forms(J=form, C=(normals, normals @ answer - [0, gap]))
    start, note = any_start(rng, coordinates, answer), f"gap {gap:.0e}, {coordinates.note}"
    return named_trial(change, declare_polytope, data, start, lambda _: Finding(np.inf), note=note)


FAMILIES = {box: ("as drawn", "units", "offset", "unused", "zeros", *ALPHABETS)}
FAMILIES |= dict.fromkeys((polytope, plane, shell, infeasible), CHANGES)
