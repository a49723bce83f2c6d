"""Newton's equation for each system, written by hand, with the preconditioner that its structure suggests.

`linearise(x, field)` gives the Jacobian's product and the right-hand side, on flat vectors. After it,
`preconditioner(invert)` builds on one of `inverses`, and `move(x, step)` takes a step.
"""

import numpy as np
import scipy.sparse as sparse

from benchmarks.contenders import inverses
from benchmarks.matrices import unit
from benchmarks.systems import problems
from benchmarks.systems.problems import row_dots


def diagonal_updates(A):
    """A function that adds a diagonal to A without merging two patterns."""
    places = np.flatnonzero(A.indices == np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)))

    def plus(diagonal):
        data = A.data.copy()
        data[places] += diagonal
        return sparse.csr_array((data, A.indices, A.indptr), A.shape)

    return plus


def block_diagonal(blocks):
    each = np.arange(len(blocks) + 1, dtype=np.int32)
    return sparse.bsr_array((blocks, each[:-1], each))


class Semilinear:
    """A sparse matrix plus a diagonal that depends on the point."""

    definite = True
    matrix: str

    def __init__(self, data):
        self.data, self.plus = data, diagonal_updates(data[self.matrix])

    def linearise(self, u, field):
        self.jacobian = self.plus(self.slope(u))
        return self.jacobian.dot, -field

    def preconditioner(self, invert):
        return invert(self.jacobian)

    def move(self, u, step):
        return u + step


class Convection(Semilinear):
    definite, matrix = False, "A"

    def slope(self, u):
        return 3 * u * u


class Network(Semilinear):
    matrix = "L"

    def slope(self, u):
        return self.data["c"] * np.cosh(u)


class Elasticity(Semilinear):
    matrix = "K"

    def slope(self, u):
        return 3 * self.data["c"] * u * u

    def preconditioner(self, invert):
        if invert.func is not inverses.aggregation:
            return invert(self.jacobian)
        nodes = self.jacobian.shape[0] // 2
        x, y = np.divmod(np.arange(nodes), round(nodes**0.5))
        rigid = np.c_[np.tile(np.eye(2), (nodes, 1)), np.c_[-y, x].ravel() / nodes**0.5]
        return invert(self.jacobian.tobsr((2, 2)), modes=rigid)


class Brusselator:
    """The species are interleaved, so that LU and aggregation see 2 × 2 blocks."""

    definite = False

    def __init__(self, data):
        self.data = data
        self.diffusion = sparse.kron(data["L"], sparse.diags_array([data["du"], data["dv"]]), "csr")

    def linearise(self, x, field):
        by_u, self.by_v = 2 * x["u"] * x["v"] - self.data["b"], x["u"] * x["u"]
        blocks = np.stack([1 - by_u, -self.by_v, by_u, self.by_v], axis=1).reshape(-1, 2, 2)
        self.jacobian = self.diffusion + block_diagonal(blocks).tocsr()
        return self.jacobian.dot, -np.c_[field["u"], field["v"]].ravel()

    def preconditioner(self, invert):
        if invert.func is inverses.aggregation:
            return invert(self.jacobian.tobsr((2, 2)))
        if invert.func is inverses.lu:
            return invert(self.jacobian)
        # Classical multigrid diverges on the coupled matrix, so it gets block Gauss-Seidel. The first block
        # is indefinite, but its Schur complement on smooth vectors is du·L + 1.
        L, by_v = self.data["L"], self.by_v
        plus_u, plus_v = (diagonal_updates(self.data[rate] * L) for rate in ("du", "dv"))
        first, second = invert(plus_u(1.0)), invert(plus_v(by_v))

        def apply(residual):
            v = second(residual[1::2].copy())
            return np.c_[first(residual[::2] + by_v * v), v].ravel()

        return apply

    def move(self, x, step):
        return {"u": x["u"] + step[::2], "v": x["v"] + step[1::2]}


class Control:
    """The control u = p/α is eliminated. That leaves [[H, K], [K, −1/α]] in y and p, where H is close to 1.

    The preconditioner is PRESB: two solves with K + 1/√α put the spectrum in [½, 1] for every α and mesh.
    """

    definite = False

    def __init__(self, data):
        self.alpha, self.plus = data["alpha"], diagonal_updates(data["A"])

    def linearise(self, x, field):
        self.slope, H = 3 * x["y"] * x["y"], 1 + 6 * x["y"] * x["p"]
        K = self.plus(self.slope)

        def product(step):
            y, p = step.reshape(2, -1)
            return np.concatenate([H * y + K @ p, K @ y - p / self.alpha])

        return product, -np.concatenate([field["y"], field["p"] + field["u"] / self.alpha])

    def preconditioner(self, invert):
        root = self.alpha**0.5
        solve = invert(self.plus(self.slope + 1 / root))

        def apply(residual):
            r, s = residual.reshape(2, -1)
            difference = solve(r / root + s)
            p = solve(r - difference)
            return np.concatenate([difference + p / root, p])

        return apply

    def move(self, x, step):
        y, p = step.reshape(2, -1)
        p = x["p"] + p
        return {"y": x["y"] + y, "u": p / self.alpha, "p": p}


class HarmonicMap:
    """Two coordinates per node, in a frame so smooth that the Laplacian preconditions each of them."""

    definite = True

    def __init__(self, data):
        self.A, self.B = data["A"], data["B"]

    def linearise(self, X, field):
        # The north pole's frame, carried along the meridians.
        tilt = (X + [0, 0, 1]) / (1 + X[:, 2:])
        self.frame = np.eye(3)[:2, None] - X.T[:2, :, None] * tilt
        multipliers = row_dots(X, self.A @ X - self.B)

        def product(step):
            return self.coordinates(self.A @ self.tangent(step)) - (multipliers * step.reshape(2, -1)).ravel()

        return product, -self.coordinates(field)

    def tangent(self, step):
        return np.einsum("kij,ki->ij", self.frame, step.reshape(2, -1))

    def coordinates(self, V):
        return np.einsum("kij,ij->ki", self.frame, V).ravel()

    def preconditioner(self, invert):
        solve = invert(self.A)
        return lambda residual: np.concatenate([solve(part) for part in residual.reshape(2, -1)])

    def move(self, X, step):
        return unit(X + self.tangent(step))


class DelayEigenpair:
    """The leading block is singular at the solution, so A stands in for it, and the border is eliminated."""

    definite = False

    def __init__(self, data):
        self.A, self.b, self.c, self.tau = data["A"], data["B"].diagonal(), data["c"], data["tau"]
        self.plus = diagonal_updates(self.A)

    def linearise(self, x, field):
        lam = x["lam"][0]
        feedback = np.exp(-self.tau * lam) * self.b
        T, self.column = self.plus(feedback - lam), -(self.tau * feedback + 1) * x["z"]

        def product(step):
            return np.append(T @ step[:-1] + step[-1] * self.column, self.c @ step[:-1])

        return product, -np.append(field["z"], field["lam"])

    def preconditioner(self, invert):
        solve = invert(self.A)
        border = solve(self.column)
        pivot = self.c @ border

        def apply(residual):
            z = solve(residual[:-1])
            lam = (self.c @ z - residual[-1]) / pivot
            return np.append(z - lam * border, lam)

        return apply

    def move(self, x, step):
        return {"z": x["z"] + step[:-1], "lam": x["lam"] + step[-1]}


class Recovery:
    """Gauss-Newton, which is definite and, as the fit is exact, as fast as Newton. Each row has its block."""

    definite = True

    def __init__(self, data):
        self.mask = data["Mask"]
        self.rows = np.repeat(np.arange(self.mask.shape[0], dtype=np.int32), np.diff(self.mask.indptr))

    def linearise(self, x, field):
        U, V = self.U, self.V = x["U"], x["V"]
        mask, each = self.mask, np.arange(self.mask.nnz + 1, dtype=np.int32)
        by_U = sparse.bsr_array((V.take(mask.indices, 0)[:, None], self.rows, each), (mask.nnz, U.size))
        by_V = sparse.bsr_array((U.take(self.rows, 0)[:, None], mask.indices, each), (mask.nnz, V.size))

        def product(step):
            change = by_U @ step[: U.size] + by_V @ step[U.size :]
            E = sparse.csr_array((change, mask.indices, mask.indptr), mask.shape)
            return np.append(E @ V, E.T @ U)

        return product, np.append(field["U"], field["V"]) / -2

    def preconditioner(self, invert):
        rank = self.U.shape[1]
        UU, VV = (np.einsum("ij,ik->ijk", F, F).reshape(len(F), -1) for F in (self.U, self.V))
        blocks = np.concatenate([self.mask @ VV, self.mask.T @ UU]).reshape(-1, rank, rank)
        return invert(block_diagonal(blocks))

    def move(self, x, step):
        U, V = np.split(step.reshape(-1, x["U"].shape[1]), [len(x["U"])])
        return {"U": x["U"] + U, "V": x["V"] + V}


EQUATIONS = {
    problems.Convection: Convection,
    problems.Brusselator: Brusselator,
    problems.Control: Control,
    problems.HarmonicMap: HarmonicMap,
    problems.DelayEigenpair: DelayEigenpair,
    problems.Recovery: Recovery,
    problems.Network: Network,
    problems.Elasticity: Elasticity,
}
