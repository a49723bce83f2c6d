"""Each system's field in plain NumPy: the judge of every answer, and what the peers evaluate."""

import numpy as np

from benchmarks import problems
from benchmarks.problems import Local


def row_dots(X, Y):
    return np.einsum("ij,ij->i", X, Y)


class System(problems.Problem):
    """Unconstrained and strictly monotone, so with a single zero, unless a subclass says otherwise."""

    def is_feasible(self, x):
        return True

    def is_wanted(self, x):
        return True


class Convection(System):
    """Au + u³ = f, for an unsymmetric M-matrix A."""

    def at(self, u):
        return Local(None, self.data["A"] @ u + u * u * u - self.data["f"])


class Brusselator(System):
    """Two species that diffuse at different rates, with a feed a that varies in space."""

    def at(self, x):
        L, a, b, du, dv = (self.data[name] for name in ("L", "a", "b", "du", "dv"))
        u, v = x["u"], x["v"]
        exchange = u * (u * v - b)
        return Local(None, {"u": du * (L @ u) + u - a - exchange, "v": dv * (L @ v) + exchange})

    def is_wanted(self, x):
        # The state that follows the feed, as opposed to a pattern of spots.
        return x["v"].min() > 0 and np.abs(x["u"] / self.data["a"] - 1).max() < 0.35


class Control(System):
    """The gradient of the Lagrangian ‖y − target‖²/2 + α‖u‖²/2 + pᵀ(Ay + y³ − u)."""

    def at(self, x):
        A, y, u, p = self.data["A"], x["y"], x["u"], x["p"]
        square = y * y
        adjoint = y - self.data["target"] + A @ p + 3 * square * p
        return Local(None, {"y": adjoint, "u": self.data["alpha"] * u - p, "p": A @ y + square * y - u})

    def is_wanted(self, x):
        # The Hessian in y and u is then definite, so this is a minimum under the constraint.
        return (1 + 6 * x["y"] * x["p"]).min() > 0


class HarmonicMap(System):
    """Dirichlet's energy tr(XᵀAX)/2 − tr(BᵀX) over unit rows; B holds the boundary values."""

    def at(self, X):
        B = self.data["B"]
        G = self.data["A"] @ X - B
        multipliers = row_dots(X, G)
        return Local((multipliers.sum() - np.vdot(B, X)) / 2, G - multipliers[:, None] * X)

    def is_feasible(self, X):
        return np.allclose(np.linalg.norm(X, axis=1), 1, atol=1e-9)

    def is_wanted(self, X):
        # The minimiser is the one harmonic map that stays in the boundary values' hemisphere.
        return X[:, 2].min() > 0


class DelayEigenpair(System):
    """(A + exp(−τλ)B − λ)z = 0 with cᵀz = 1, for a positive diagonal B."""

    def at(self, x):
        A, B, c, tau = (self.data[name] for name in ("A", "B", "c", "tau"))
        z, lam = x["z"], x["lam"][0]
        return Local(None, {"z": A @ z + np.exp(-tau * lam) * (B @ z) - lam * z, "lam": np.r_[c @ z - 1]})

    def is_wanted(self, x):
        # Only the lowest real eigenvalue has such a vector.
        return problems.has_one_sign(x["z"])


class Recovery(problems.Completion):
    """Completion in which even the weakest component must be fitted."""

    def is_wanted(self, x):
        return self.at(x).cost <= 1e-10 * self.at(self.start).cost


class Network(System):
    """Lu + c sinh u = f, for the Laplacian L of a weighted graph."""

    def at(self, u):
        return Local(None, self.data["L"] @ u + self.data["c"] * np.sinh(u) - self.data["f"])


class Elasticity(System):
    """uᵀKu/2 + c Σu⁴/4 − fᵀu, with the two displacements of each node side by side."""

    def at(self, u):
        f = self.data["f"]
        elastic, foundation = self.data["K"] @ u, self.data["c"] * u * u * u
        return Local(u @ elastic / 2 + u @ foundation / 4 - u @ f, elastic + foundation - f)
