"""Affine changes of a Euclidean variable, which are worked into the data as a user's would be."""

import numpy as np
import scipy.linalg as la
from solvers.trials.exact import exact, many_digits, rounded
from solvers.trials.names import ALPHABETS
from solvers.trials.trial import rounding

CHANGES = ("as drawn", "units", "linear", "offset", "unused", "zeros", "combined", *ALPHABETS)


def up_to(rng, decades):
    """A factor that is often the largest."""
    return 10.0 ** min(decades, rng.uniform(1, 1.2 * decades))


def dyadic(array):
    """Sums of products of such numbers are exact, so a planted answer is too."""
    return np.round(64 * np.asarray(array)) / 64


def any_answer(rng, *shape):
    return dyadic(rng.choice([-1, 1], shape) * rng.uniform(0.5, 2, shape))


def orthogonal(rng, size):
    return la.qr(rng.standard_normal((size, size)))[0]


def conditioned(rng, size, condition):
    """A dense matrix. Its singular values are spread out, or lie in two clusters."""
    powers = rng.uniform(-0.5, 0.5, size) if rng.random() < 0.5 else rng.choice([-0.5, 0.5], size)
    powers[[0, -1]] = -0.5, 0.5
    return orthogonal(rng, size) * condition**powers @ orthogonal(rng, size)


def well_conditioned(rng, rows, cols):
    return dyadic(orthogonal(rng, rows)[:, :cols] * rng.uniform(1, 3, cols) @ orthogonal(rng, cols))


class Coordinates:
    """The original unknown is x = W·(y[used] − origin), with an answer whose entries are about 1."""

    def __init__(self, rng, change, answer):
        size, self.spread = len(answer), la.norm(answer)
        self.matrix, self.origin, extra, notes = np.eye(size), np.zeros(answer.shape), 0, []
        if change == "units":
            self.matrix = np.diag((span := up_to(rng, 12)) ** rng.uniform(-0.5, 0.5, size))
            notes.append(f"units within {span:.0e}")
        if change in ("linear", "combined"):
            self.matrix = conditioned(rng, size, condition := up_to(rng, 6 if change == "linear" else 3))
            notes.append(f"condition {condition:.0e}")
        self.inverse = la.inv(self.matrix)
        if change in ("offset", "combined"):
            offset = up_to(rng, 8 if change == "offset" else 4)
            moves = rng.uniform(-1, 1, answer.shape) * self.some(rng)
            self.origin = self.inverse @ (offset * self.spread * moves / la.norm(moves))
            notes.append(f"offset {offset:.0e}")
        if change == "zeros":
            self.origin = -answer * self.some(rng)
        # Names have mattered where unknowns were unused.
        if change in ("unused", "combined", *ALPHABETS):
            extra = int(rng.integers(1, 4))
            notes.append(f"{extra} unused")
        self.used = np.sort(rng.permutation(size + extra)[:size])
        self.idle = rng.choice([0, 1]) * rng.standard_normal((size + extra, *answer.shape[1:]))
        self.note = ", ".join(notes)
        self.floor = np.sqrt(np.sum(self.matrix**2 @ rounding(self.forth(answer)[self.used]) ** 2))
        self.floor /= self.spread

    def some(self, rng):
        """A mask of at least one entry, and at times of all."""
        draws = rng.random(self.origin.shape)
        return draws <= max(draws.min(), rng.choice([0.4, 0.4, 1]))

    def forth(self, x):
        y = self.idle.copy()
        y[self.used] = self.inverse @ x + self.origin
        return y

    def widened(self, matrix):
        wide = np.zeros((len(matrix), len(self.idle)))
        wide[:, self.used] = matrix
        return wide

    def forms(self, **pairs):
        """The data of each affine function J·x − b, as one of y."""
        data = {}
        with many_digits():
            for name, (matrix, vector) in pairs.items():
                product = rounded(exact(matrix) @ exact(self.matrix))
                data[name] = self.widened(product)
                data[f"{name}b"] = rounded(exact(vector) + exact(product) @ exact(self.origin))
        return data

    def around(self, data, names, y):
        """The forms' exact values at y, and their matrices for a step in x that is measured in spreads."""
        step = exact(self.spread * self.inverse)
        values = [exact(data[name]) @ exact(y) - exact(data[f"{name}b"]) for name in names]
        return values, [exact(data[name][:, self.used]) @ step for name in names]
