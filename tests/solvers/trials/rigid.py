"""Rotations with translations: far from the origin, stiff, and with a gauge symmetry."""

from decimal import Decimal

import numpy as np
import sympy as sp
from scipy.spatial.transform import Rotation
from solvers.trials.coordinates import dyadic, up_to
from solvers.trials.exact import distance_to_critical_point, exact, length, squares
from solvers.trials.names import ALPHABETS, named_trial
from solvers.trials.trial import Finding, rounding

import riemann_symbolic as rs


def nearest_rotations(matrices):
    """By Newton and Schulz, and how far the given ones are from them. A reflection is infinitely far."""
    given = turns = exact(matrices)
    for _ in range(4):
        turns = (3 * turns - turns @ turns.mT @ turns) / 2
    return turns, length(given - turns) if np.all(np.linalg.det(matrices) > 0) else np.inf


def cayley(u):
    """A rotation by about the vector u."""
    skew = np.array([[0, -u[2], u[1]], [u[2], 0, -u[0]], [-u[1], u[0], 0]])
    return np.eye(3, dtype=int) + (4 * skew + 2 * skew @ skew) / (4 + squares(u))


def planar(angles):
    return Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix()[:, :2, :2]


def any_unit(rng, change):
    return up_to(rng, 6) ** rng.choice([-1, 1]) if change == "units" else 1.0


def declare_clouds(names):
    m, e = names.symbols("m e")
    R, t = names.variable("R", rs.Rotations(3)), names.variable("t", rs.Euclidean(3))
    X, Y, N = (names.parameter(name, m, 3, 1) for name in "XYN")
    return rs.Problem(cost=sp.Sum(rs.inner(N[e], R * X[e] + t - Y[e]) ** 2, (e, 0, m - 1)))


def clouds(rng, change):
    """Point-to-plane alignment. The error is that of the turn, and of where the cloud's centre goes."""
    points, normals = rng.standard_normal((2, 20, 3))
    turn, shift, noise = 0.2 * rng.standard_normal(3), rng.standard_normal(3), 0.01
    if change == "zeros":
        turn, shift, noise = turn * [0, 0, 1], shift * [rng.choice([0, 1]), 0, 0], 0
    images = Rotation.from_rotvec(turn).apply(points) + shift + noise * rng.standard_normal(points.shape)
    unit, offset = any_unit(rng, change), up_to(rng, 8) if change == "offset" else 0
    middle = offset * Rotation.random(rng=rng).apply([1, 0, 0])
    data = {"X": unit * points + middle, "Y": unit * images + middle, "N": normals}

    def judge(point):
        rotation, off = nearest_rotations(point["R"])
        centre, size, N = exact(middle), Decimal(unit), exact(normals)
        arms = (exact(data["X"]) - centre) @ rotation.T / size
        gaps = (exact(point["R"]) @ centre + exact(point["t"]) - exact(data["Y"])) / size

        def cost(u):
            return squares(((arms @ cayley(u[:3]).T + gaps + u[3:]) * N).sum(axis=1))

        distance, is_saddle = distance_to_critical_point(cost, 6)
        return Finding(max(distance, off), length(rounding(middle)), is_saddle)

    start, note = {"R": np.eye(3), "t": np.zeros(3)}, f"unit {unit:.0e}, offset {offset:.0e}"
    return named_trial(change, declare_clouds, data, start, judge, note=note)


def declare_poses(names):
    m, k, e, w = names.symbols("m k e w")
    R, t = (
        names.variable("R", rs.Stack(rs.Rotations(2), k)),
        names.variable("t", rs.Stack(rs.Euclidean(2), k)),
    )
    a, b = (rs.Indices(names(name), m, into=k)[e] for name in "ab")
    Q, v = names.parameter("Q", m, 2, 2)[e], names.parameter("v", m, 2, 1)[e]
    edge = rs.norm(R[b] - R[a] * Q) ** 2 + w * rs.norm(t[b] - t[a] - R[a] * v) ** 2
    return rs.Problem(cost=sp.Sum(edge, (e, 0, m - 1)))


def poses(rng, change):
    """A planar loop with no anchor. The judge holds the first pose where the solver has left it."""
    count = 4 if change == "zeros" else int(rng.integers(3, 6))
    tails, heads = np.arange(count), np.roll(np.arange(count), -1)
    headings = 2 * np.pi * tails / count
    truth, stiffness = planar(headings), up_to(rng, 14) if change == "stiff" else 1.0
    places, noise = truth[:, :, 0], 0.02 * (change != "zeros")
    turns = planar(headings[heads] - headings + noise * rng.standard_normal(count))
    moves = np.einsum("kji,kj->ki", truth, places[heads] - places)
    moves += noise * stiffness**-0.5 * rng.standard_normal((count, 2))
    if change == "zeros":
        turns, moves = dyadic(turns), dyadic(moves)
    unit, offset = any_unit(rng, change), up_to(rng, 8) if change == "offset" else 0
    extra = int(rng.integers(1, 3)) if change in ("unused", *ALPHABETS) else 0
    data = {
        "k": count + extra,
        "a": tails,
        "b": heads,
        "Q": turns,
        "v": unit * moves,
        "w": stiffness / unit**2,
    }
    headings, places = np.r_[headings, np.ones(extra)], np.r_[places, np.zeros((extra, 2))]
    start = {"R": planar(headings + 0.1 * rng.standard_normal(len(headings)))}
    start["t"] = unit * (places + 0.1 * rng.standard_normal(places.shape)) + offset * planar([1])[0, 0]

    def judge(point):
        rotations, off = nearest_rotations(point["R"])
        R0, t0 = rotations[:count], exact(point["t"].reshape(-1, 2)[:count])
        Q, v, quarter = exact(turns), exact(data["v"])[:, :, None], R0 @ np.array([[0, -1], [1, 0]])

        def cost(u):
            u = np.r_[exact(np.zeros(3)), u].reshape(count, 3)
            angle = u[:, :1, None]
            R = ((4 - angle**2) * R0 + 4 * angle * quarter) / (4 + angle**2)
            t = t0 + Decimal(unit) * u[:, 1:]
            return squares(R[heads] - R @ Q) + Decimal(data["w"]) * squares(t[heads] - t - (R @ v)[:, :, 0])

        distance, is_saddle = distance_to_critical_point(cost, 3 * count - 3)
        floor = length(rounding(start["t"][:count])) / unit
        return Finding(max(distance, off) / count**0.5, floor / count**0.5, is_saddle)

    note = f"unit {unit:.0e}, offset {offset:.0e}, stiffness {stiffness:.0e}"
    return named_trial(change, declare_poses, data, start, judge, note=note)


CHANGES = ("as drawn", "units", "offset", "zeros", *ALPHABETS)
FAMILIES = {clouds: CHANGES, poses: (*CHANGES, "stiff", "unused")}
