"""Random problems, the changes that must not alter their answer, and checks of an answer in plain NumPy.

Each family is a function of a random generator. Its data is well scaled; only the changes bring in units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import sympy as sp
from support import NONCONSERVATIVE, RAYLEIGH, A, m, n, p, unit, x

import riemann_symbolic as rs

i, k, c = sp.symbols("i k c")
B = rs.Parameter("B", (n, n), sparse=True, symmetric=True)
R, w = rs.Parameter("R", (m, n), sparse=True), rs.Parameter("w", (p, 1))
J, b, g = rs.Parameter("J", (m, n)), rs.Parameter("b", (m, 1)), rs.Parameter("g", (n, 1))
G, S = rs.Parameter("G", (n, n)), rs.Parameter("S", (n, n), symmetric=True)
C, K = rs.Parameter("C", (k, n, n), symmetric=True), rs.Parameter("K", (m, m), sparse=True, symmetric=True)
X, Y = rs.Variable("X", rs.Grassmann(n, p)), rs.Variable("Y", rs.Grassmann(n, p, B=B))
U, V = rs.Variable("U", rs.Stiefel(m, p)), rs.Variable("V", rs.Stiefel(n, p))
P, T, Z = rs.Variable("P", rs.SPD(n)), rs.Variable("T", rs.Rotations(n)), rs.Variable("Z", rs.Oblique(n, p))
y, z = rs.Variable("y", rs.Euclidean(n)), rs.Variable("z", rs.Euclidean(m))

SUBSPACE, MODES = rs.Problem(cost=sp.Trace(X.T * A * X)), rs.Problem(cost=sp.Trace(Y.T * A * Y))
SVD = rs.Problem(cost=-sp.Trace(U.T * R * V * rs.diag(w)))
MEAN = rs.Problem(
    cost=c * sp.Sum(rs.norm(rs.logm(C[i] ** -sp.S.Half * P * C[i] ** -sp.S.Half)) ** 2, (i, 0, k - 1))
)
LIKELIHOOD = rs.Problem(cost=c * (rs.logdet(P) + sp.Trace(P**-1 * S)))
SQUARES = rs.Problem(cost=rs.norm(J * y - b) ** 2)
CONDENSATE = rs.Problem(cost=rs.inner(x, A * x) + c * rs.sum(sp.HadamardPower(x, 4)))
CUT, ALIGNMENT = rs.Problem(cost=sp.Trace(Z.T * A * Z)), rs.Problem(cost=-sp.Trace(G.T * T))
PAIR = rs.Problem(cost=rs.inner(x, A * x) + rs.inner(z, K * z) / 2 - rs.inner(z, J * x))
CUBIC = rs.Problem(field=G * y + c * sp.HadamardPower(y, 3) - g)

# Dense eigensolvers take over below 200 rows, so sizes are drawn on both sides.
SMALL, LARGE = (6, 40), (201, 300)


def same(point):
    return point


class Change(NamedTuple):
    """Other data, and the maps from a point of the original problem to one of this, and back."""

    name: str
    data: dict
    forth: Callable = same
    back: Callable = same


@dataclass
class Case:
    problem: rs.Problem
    data: dict
    # The relative error of a point, or of the equations that define the solution.
    error: Callable
    changes: list[Change]
    # What all solutions share. None if they share only the cost, which `error` checks.
    essence: Callable | None = same
    solver: Callable = rs.minimize
    # None for a random one.
    start: object = None


def extreme(rng):
    return 10.0 ** rng.choice([-30, 30, rng.uniform(-30, 30)])


def grades(rng, size, decades):
    if rng.random() < 0.5:
        return 10.0 ** rng.uniform(-decades, decades, size)
    return 10.0 ** rng.choice([0, rng.uniform(-decades, decades)], size)


def any_size(rng):
    return int(rng.integers(*(LARGE if rng.random() < 0.4 else SMALL)))


def graph(rng, size):
    """The weights of a connected one."""
    ends = np.c_[[np.arange(size - 1), np.arange(1, size)], rng.integers(0, size, (2, size))]
    half = np.zeros((size, size))
    half[tuple(ends)] = rng.uniform(0.5, 2, ends.shape[1])
    np.fill_diagonal(half, 0)
    return half + half.T


def laplacian(rng, size):
    weights = graph(rng, size)
    return np.diag(weights.sum(axis=1)) - weights


def indefinite(rng, size):
    """Most of its eigenvalues are negative, so that an empty row does not hold the lowest."""
    return graph(rng, size) * rng.choice([-1, 1]) + np.diag(rng.uniform(-8, -4, size))


def definite(rng, size):
    samples = rng.standard_normal((size, size + int(rng.integers(2, 3 * size))))
    return samples @ samples.T / samples.shape[1]


def padded(array, rows, cols=0):
    return np.pad(array, [(0, rows), (0, cols)][: array.ndim])


def projector(basis):
    basis = basis.reshape(len(basis), -1)
    return basis @ basis.T


def relative(got, right):
    return la.norm(got - right) / la.norm(right)


def permuted(rng, data, squares, rows=(), both_sides=False):
    order = rng.permutation(data[squares[0]].shape[-1])
    moved = {name: data[name][..., order, :][..., order] for name in squares}

    def by(order):
        return lambda point: point[np.ix_(order, order)] if both_sides else point[order]

    moved |= {name: data[name][order] for name in rows}
    return Change("permuted", data | moved, by(order), by(np.argsort(order)))


def scaled(rng, data, *names):
    factor = extreme(rng)
    return Change(f"{names} times {factor:.0e}", data | {name: data[name] * factor for name in names})


def stretched(name, data, factor):
    """The solution is `factor` times the original one."""
    return Change(name, data, lambda point: point * factor, lambda point: point / factor)


def shifted(rng, data, name="A", by=None):
    shift = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 4)
    by = np.eye(len(data[name])) if by is None else by
    return Change(f"shifted by {shift:.0e}", data | {name: data[name] + shift * by})


def with_empty_rows(rng, data, fill=0.0):
    size, extra = len(data["A"]), int(rng.integers(1, 4))
    wider = {"A": padded(data["A"], extra, extra)}
    if "B" in data:
        wider["B"] = la.block_diag(data["B"], np.eye(extra))

    def forth(point):
        return np.concatenate([point, np.full((extra, *point.shape[1:]), fill)])

    return Change("empty rows", data | wider, forth, lambda point: point[:size])


def eigen_error(matrix, mass, count):
    values = la.eigh(matrix, mass, eigvals_only=True)

    def error(point):
        basis = point.reshape(len(matrix), count)
        small, size = basis.T @ matrix @ basis, np.abs(values).max()
        return max(
            la.norm(matrix @ basis - mass @ basis @ small) / size,
            np.abs(la.eigvalsh(small) - values[:count]).max() / size,
            la.norm(basis.T @ mass @ basis - np.eye(count)),
        )

    return error


def eigenvectors(rng, problem, has_mass=False):
    size, count = any_size(rng), 1 if problem is RAYLEIGH else int(rng.integers(1, 4))
    data = {"A": indefinite(rng, size)} | ({} if problem is RAYLEIGH else {"p": count})
    mass = laplacian(rng, size) / 8 + np.diag(rng.uniform(0.5, 2, size)) if has_mass else np.eye(size)
    data |= {"B": mass} if has_mass else {}
    changes = [
        scaled(rng, data, "A"),
        permuted(rng, data, ["A", "B"] if has_mass else ["A"]),
        shifted(rng, data, by=mass),
        with_empty_rows(rng, data),
    ]
    if has_mass:
        factor, d = extreme(rng), grades(rng, size, rng.choice([2, 7, 15]))[:, None]
        changes += [
            stretched(f"B times {factor:.0e}", data | {"B": mass * factor}, factor**-0.5),
            stretched("congruence", data | {"A": data["A"] * (d * d.T), "B": mass * (d * d.T)}, 1 / d),
        ]
    return Case(problem, data, eigen_error(data["A"], mass, count), changes, projector)


def uneven_masses(rng):
    """The masses are graded and the stiffness is not, so no units suit both."""
    size, count = any_size(rng), int(rng.integers(1, 4))
    matrix, masses = laplacian(rng, size) + np.eye(size), 10 ** rng.uniform(-rng.choice([4, 12]), 0, size)
    masses[:4] = rng.uniform(0.5, 2, 4)
    data, d = {"A": matrix, "B": np.diag(masses), "p": count}, grades(rng, size, rng.choice([2, 7]))[:, None]
    lowest = 1 / la.eigvalsh(data["B"], matrix)[::-1][:count]

    def error(point):
        small = point.T @ matrix @ point
        return max(relative(data["B"] @ point @ small, matrix @ point), relative(la.eigvalsh(small), lowest))

    changes = [
        scaled(rng, data, "A"),
        permuted(rng, data, ["A", "B"]),
        stretched("congruence", data | {"A": matrix * (d * d.T), "B": data["B"] * (d * d.T)}, 1 / d),
    ]
    return Case(MODES, data, error, changes, projector)


def null_vectors(rng):
    """The lowest eigenvalue is zero, and belongs to empty or nearly empty rows, and often to a graph too."""
    size, count, extra = any_size(rng), int(rng.integers(0, 4)), int(rng.integers(1, 4))
    matrix = padded(laplacian(rng, size) + rng.choice([0, 1]) * np.eye(size), extra, extra)
    if rng.random() < 0.5:
        edge = np.zeros(size + extra)
        edge[[0, -1]] = 1, -rng.choice([0, 1])
        matrix += 10 ** rng.uniform(-30, -8) * np.outer(edge[::-1], edge[::-1])
    data = {"A": matrix} | ({"p": count} if count else {})
    changes = [scaled(rng, data, "A"), permuted(rng, data, ["A"]), shifted(rng, data)]
    error = eigen_error(matrix, np.eye(len(matrix)), count or 1)
    return Case(SUBSPACE if count else RAYLEIGH, data, error, changes, None)


def singular_vectors(rng):
    rows, cols, count = any_size(rng), any_size(rng), int(rng.integers(1, 4))
    matrix = rng.standard_normal((rows, cols)) * (rng.random((rows, cols)) < 6 / min(rows, cols))
    data, values = {"R": matrix, "w": np.arange(count, 0.0, -1)}, la.svdvals(matrix)[:count]

    def error(point):
        u, v = point["U"], point["V"]
        return max(relative(matrix @ v, u * values), relative(matrix.T @ u, v * values))

    def on_rows(function):
        return lambda point: point | {"U": function(point["U"])}

    order = rng.permutation(rows)
    changes = [
        scaled(rng, data, "R"),
        scaled(rng, data, "w"),
        Change(
            "permuted",
            data | {"R": matrix[order]},
            on_rows(lambda u: u[order]),
            on_rows(lambda u: u[np.argsort(order)]),
        ),
        Change(
            "empty rows",
            data | {"R": padded(matrix, 2)},
            on_rows(lambda u: padded(u, 2)),
            on_rows(lambda u: u[:rows]),
        ),
    ]
    return Case(SVD, data, error, changes, lambda point: point["U"] @ point["V"].T)


def covariance_changes(rng, data, name):
    factor, d = extreme(rng), grades(rng, data[name].shape[-1], rng.choice([3, 8, 15]))
    return [
        scaled(rng, data, "c"),
        permuted(rng, data, [name], both_sides=True),
        stretched(f"data times {factor:.0e}", data | {name: data[name] * factor}, factor),
        stretched("congruence", data | {name: data[name] * np.outer(d, d)}, np.outer(d, d)),
    ]


def mean(rng):
    size = int(rng.integers(2, 9))
    data = {"C": np.array([definite(rng, size) for _ in range(rng.integers(1, 5))]), "c": 1.0}

    def error(point):
        pairs = [la.eigh(matrix, point) for matrix in data["C"]]
        basis = la.cholesky(point)
        return la.norm(sum(basis @ v * np.log(values) @ (basis @ v).T for values, v in pairs))

    return Case(MEAN, data, error, covariance_changes(rng, data, "C"))


def likelihood(rng):
    data = {"S": definite(rng, int(rng.integers(2, 12))), "c": 1.0}
    error, changes = partial(relative, right=data["S"]), covariance_changes(rng, data, "S")
    if rng.random() < 0.5:
        return Case(LIKELIHOOD, data, error, changes)
    return Case(LIKELIHOOD, data, error, changes, solver=rs.find_zero, start=np.diag(data["S"].diagonal()))


def least_squares(rng):
    """Some have no residual, some a continuum of solutions, and some a solution with zeros in it."""
    cols = int(rng.integers(2, 12))
    rows, rank = cols + int(rng.integers(2, 30)), cols - int(rng.random() < 0.3)
    matrix = rng.standard_normal((rows, rank)) @ la.qr(rng.standard_normal((cols, cols)))[0][:rank]
    truth = rng.standard_normal(cols) * np.r_[1, rng.random(cols - 1) < 0.8]
    data = {"J": matrix, "b": matrix @ truth + rng.choice([0, 1]) * rng.standard_normal(rows)}
    best = matrix @ np.linalg.lstsq(matrix, data["b"], rcond=1e-10)[0]
    factor, order = extreme(rng), rng.permutation(rows)
    changes = [
        scaled(rng, data, "J", "b"),
        stretched(f"b times {factor:.0e}", data | {"b": data["b"] * factor}, factor),
        stretched(f"J times {factor:.0e}", data | {"J": matrix * factor}, 1 / factor),
        Change("permuted", {"J": matrix[order], "b": data["b"][order]}),
        Change("empty rows", {"J": padded(matrix, 3), "b": padded(data["b"], 3)}),
        Change(
            "empty columns", data | {"J": padded(matrix, 0, 2)}, partial(padded, rows=2), lambda v: v[:cols]
        ),
    ]
    solver, start = rng.choice([rs.minimize, rs.find_zero]), np.zeros(cols) if rng.random() < 0.3 else None
    return Case(
        SQUARES, data, lambda v: relative(matrix @ v, best), changes, matrix.__matmul__, solver, start
    )


def condensate(rng):
    """The ground state is the one critical point without a change of sign."""
    size = any_size(rng)
    matrix = laplacian(rng, size) + np.diag(rng.uniform(-30, -28, size))
    data = {"A": matrix, "c": rng.uniform(0.1, 3)}

    def error(point):
        return eigen_error(matrix + 2 * data["c"] * np.diag(point**2), np.eye(size), 1)(point)

    changes = [scaled(rng, data, "A", "c"), permuted(rng, data, ["A"]), shifted(rng, data)]
    changes.append(with_empty_rows(rng, data))
    return Case(CONDENSATE, data, error, changes, projector, start=unit(rng.random(size)))


def cut(rng):
    """With this many columns a minimum solves the semidefinite program, as its multipliers certify."""
    size = int(rng.integers(4, 25))
    data = {"A": graph(rng, size), "p": int((2 * size) ** 0.5) + 2}

    def error(point):
        slack = data["A"] - np.diag(np.sum(data["A"] @ point * point, axis=1))
        return max(la.norm(slack @ point), -la.eigvalsh(slack)[0]) / la.norm(data["A"])

    changes = [scaled(rng, data, "A"), permuted(rng, data, ["A"]), shifted(rng, data)]
    return Case(CUT, data, error, [*changes, with_empty_rows(rng, data, data["p"] ** -0.5)], None)


def alignment(rng):
    data = {"G": rng.standard_normal((size := int(rng.integers(2, 7)), size))}
    left, _, right = la.svd(data["G"])
    left[:, -1] *= la.det(left @ right)
    changes = [scaled(rng, data, "G"), permuted(rng, data, ["G"], both_sides=True)]
    return Case(ALIGNMENT, data, partial(relative, right=left @ right), changes)


def pair(rng):
    """A unit vector and a free one, which can have other units. Eliminating it leaves an eigenproblem."""
    size, other = (int(rng.integers(*SMALL)) for _ in range(2))
    stiffness = laplacian(rng, other) + np.eye(other)
    data = {"A": indefinite(rng, size), "K": stiffness, "J": rng.standard_normal((other, size)) / 4}
    response = la.solve(stiffness, data["J"])
    reduced = eigen_error(data["A"] - data["J"].T @ response / 2, np.eye(size), 1)

    def in_units(factor):
        return Change(
            f"z times {factor:.0e}",
            data | {"K": stiffness / factor**2, "J": data["J"] / factor},
            lambda point: point | {"z": point["z"] * factor},
            lambda point: point | {"z": point["z"] / factor},
        )

    def error(point):
        return max(reduced(point["x"]), relative(point["z"], response @ point["x"]))

    changes = [scaled(rng, data, "A", "K", "J"), shifted(rng, data), in_units(extreme(rng))]
    return Case(PAIR, data, error, changes, lambda point: np.outer(point["x"], point["z"]))


def cubic(rng):
    """A monotone field, which has one zero."""
    size = int(rng.integers(1, 30))
    noise = rng.standard_normal((size, size))
    data = {"G": definite(rng, size + 1)[1:, 1:] + noise - noise.T, "g": rng.standard_normal(size)}
    data["c"], factor = rng.uniform(0.1, 3), extreme(rng)
    wider = {"G": padded(data["G"], 2, 2) + np.diag(np.r_[np.zeros(size), 1, 0]), "g": padded(data["g"], 2)}
    changes = [
        scaled(rng, data, "G", "g", "c"),
        permuted(rng, data, ["G"], ["g"]),
        stretched(
            f"y times {factor:.0e}", data | {"g": data["g"] * factor, "c": data["c"] / factor**2}, factor
        ),
        Change("nearly empty rows", data | wider, partial(padded, rows=2), lambda point: point[:size]),
    ]

    def error(point):
        return relative(data["G"] @ point + data["c"] * point**3, data["g"])

    start = np.zeros(size) if rng.random() < 0.3 else None
    return Case(CUBIC, data, error, changes, solver=rs.find_zero, start=start)


def perron(rng):
    size = any_size(rng)
    matrix = rng.random((size, size)) * (rng.random((size, size)) < 15 / size) + graph(rng, size) / 10
    data, values = {"Q": matrix, "target": np.zeros(size)}, la.eigvals(matrix)
    wider = {"Q": padded(matrix, 2, 2), "target": np.zeros(size + 2)}
    changes = [
        scaled(rng, data, "Q"),
        permuted(rng, data, ["Q"]),
        shifted(rng, data, "Q"),
        Change("empty rows", wider, lambda v: unit(np.r_[v, 0.01, 0.01]), lambda v: v[:size]),
    ]

    def error(point):
        return relative(matrix @ point, values.real.max() * point)

    return Case(NONCONSERVATIVE, data, error, changes, solver=rs.find_zero, start=unit(matrix.sum(axis=1)))


FAMILIES = {
    "eigenvector": partial(eigenvectors, problem=RAYLEIGH),
    "subspace": partial(eigenvectors, problem=SUBSPACE),
    "modes": partial(eigenvectors, problem=MODES, has_mass=True),
} | {
    family.__name__: family
    for family in (
        uneven_masses,
        null_vectors,
        singular_vectors,
        mean,
        likelihood,
        least_squares,
        condensate,
        cut,
        alignment,
        pair,
        cubic,
        perron,
    )
}


def draw(family, seed):
    """A case, its start or None, and its changes, of which the first changes nothing."""
    rng = np.random.default_rng([seed, *family.encode()])
    case = FAMILIES[family](rng)
    start = case.start
    if start is None and rng.random() < 0.5:
        start = case.problem.bind(**case.data).manifold.random_point(rng)
    return case, start, [Change("as drawn", case.data), *case.changes]
