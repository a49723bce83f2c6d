"""Each problem in plain NumPy: the judge of every answer, and the peers' hand-written derivatives.

`at(x)` does once whatever depends only on the point, so a Hessian product does the least work it can.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np


class Local(NamedTuple):
    cost: float | None
    field: Any
    hessian: Callable | None = None


def sym(M):
    return (M + M.T) / 2


def stiefel_project(X, U):
    U -= X @ sym(X.T @ U)
    return U


def has_one_sign(x):
    return abs(x.sum()) >= (1 - 1e-4) * np.abs(x).sum()


def parts(x):
    return list(x.values()) if isinstance(x, dict) else [x]


@dataclass
class Problem:
    data: dict[str, Any]
    start: Any
    optimum: float | None = None
    absolute_tol: float | None = None

    @cached_property
    def tol(self):
        return self.absolute_tol or 1e-8 * self.residual(self.start)

    def at(self, x) -> Local:
        raise NotImplementedError

    def residual(self, x):
        return float(np.sqrt(sum(np.vdot(part, part) for part in parts(self.at(x).field))))

    def is_feasible(self, x):
        columns = [part.reshape(len(part), -1) for part in parts(x)]
        return all(np.allclose(X.T @ X, np.eye(X.shape[1]), atol=1e-9) for X in columns)

    def is_wanted(self, x):
        """Whether this zero of the field is the one that was asked for."""
        if self.optimum is None:
            # The problems without a known optimum have exactly one solution that keeps its sign.
            return has_one_sign(x)
        return abs(self.at(x).cost - self.optimum) <= 1e-6 * abs(self.optimum)

    def fault(self, x):
        """What is wrong with an answer, or None."""
        residual = self.residual(x)
        # The margin is for rounding: a solver's own sum may differ from this one in the last digits.
        if not residual <= 1.05 * self.tol:
            return f"residual {residual:.1e} above {self.tol:.1e}"
        if not self.is_feasible(x):
            return "off the manifold"
        return None if self.is_wanted(x) else "another critical point"


class Rayleigh(Problem):
    """xᵀAx on the sphere."""

    def at(self, x):
        A = self.data["A"]
        Ax = A @ x
        value = x @ Ax

        def hessian(v):
            w = A @ v
            w -= value * v
            w -= (x @ w) * x
            w *= 2
            return w

        return Local(value, 2 * (Ax - value * x), hessian)


class Brockett(Problem):
    """tr(XᵀAX diag(w)) on Stiefel."""

    def at(self, X):
        A, twice = self.data["A"], 2 * self.data["w"]
        G = (A @ X) * twice
        S = sym(X.T @ G)

        def hessian(V):
            W = A @ V
            W *= twice
            W -= V @ S
            return stiefel_project(X, W)

        return Local(np.trace(S) / 2, G - X @ S, hessian)


class Subspace(Problem):
    """tr(XᵀAX) on Grassmann."""

    def at(self, X):
        A = self.data["A"]
        AX = A @ X
        S = X.T @ AX

        def hessian(V):
            W = A @ V
            W -= V @ S
            W -= X @ (X.T @ W)
            W *= 2
            return W

        return Local(np.trace(S), 2 * (AX - X @ S), hessian)


@dataclass
class Modes(Problem):
    """tr(XᵀAX) with XᵀBX = I, on the sphere or on Grassmann. B may be absent."""

    # The lowest eigenvalues, and the scale on which their sum is judged.
    spectrum: Any = None
    scale: float = 1.0

    def weighted(self, X):
        return self.data["B"] @ X if "B" in self.data else X

    def at(self, x):
        X = x.reshape(len(x), -1)
        AX, BX = self.data["A"] @ X, self.weighted(X)
        return Local(np.vdot(X, AX), 2 * (AX - BX @ np.linalg.solve(BX.T @ BX, BX.T @ AX)))

    def is_feasible(self, x):
        X = x.reshape(len(x), -1)
        return np.allclose(X.T @ self.weighted(X), np.eye(X.shape[1]), atol=1e-9)

    def is_wanted(self, x):
        return abs(self.at(x).cost - self.optimum) <= 1e-6 * self.scale / (x.size // len(x))


class TruncatedSVD(Problem):
    """−tr(PᵀAQ diag(w)) on a product of two Stiefel manifolds."""

    def at(self, x):
        A, w, P, Q = self.data["A"], self.data["w"], x["P"], x["Q"]
        left, right = (A @ Q) * w, (A.T @ P) * w
        S, T = sym(P.T @ left), sym(Q.T @ right)

        def hessian(v):
            return {
                "P": stiefel_project(P, v["P"] @ S - A @ (v["Q"] * w)),
                "Q": stiefel_project(Q, v["Q"] @ T - (A.T @ v["P"]) * w),
            }

        return Local(-np.trace(S), {"P": P @ S - left, "Q": Q @ T - right}, hessian)


class GrossPitaevskii(Problem):
    """xᵀHx/2 + β Σx⁴/4 on the sphere."""

    def at(self, x):
        H = self.data["H"]
        Hx, density = H @ x, self.data["beta"] * x * x
        gradient = Hx + density * x
        multiplier = x @ gradient
        diagonal = 3 * density - multiplier

        def hessian(v):
            w = H @ v
            w += diagonal * v
            w -= (x @ w) * x
            return w

        return Local((multiplier + x @ Hx) / 4, gradient - multiplier * x, hessian)


class MaxCut(Problem):
    """−tr(YᵀLY)/4 over unit rows."""

    def at(self, Y):
        C = self.data["L"] / -2
        G = C @ Y
        multipliers = np.einsum("ij,ij->i", Y, G)[:, None]

        def hessian(V):
            W = C @ V
            W -= multipliers * V
            W -= np.einsum("ij,ij->i", Y, W)[:, None] * Y
            return W

        return Local(multipliers.sum() / 2, G - multipliers * Y, hessian)

    def is_feasible(self, Y):
        return np.allclose(np.linalg.norm(Y, axis=1), 1, atol=1e-9)


class OnSPD(Problem):
    def residual(self, P):
        whitened = np.linalg.solve(P, self.at(P).field)
        return float(np.sqrt(np.vdot(whitened, whitened.T)))

    def is_feasible(self, P):
        return np.allclose(P, P.T) and np.linalg.eigvalsh(P)[0] > 0

    def is_wanted(self, P):
        # Both costs are strictly convex along geodesics, so they have one critical point.
        return True


class LogDet(OnSPD):
    """f₁ = ln det P + tr P⁻¹."""

    def at(self, P):
        inverse = np.linalg.inv(P)
        cost = np.linalg.slogdet(P)[1] + np.trace(inverse)
        return Local(cost, P - np.eye(len(P)), lambda V: sym(V @ inverse))


class Karcher(OnSPD):
    """The sum of the squared distances from P to the matrices C[i]."""

    def at(self, P):
        factor = np.linalg.cholesky(P)
        inverse = np.linalg.inv(factor)
        values, U = np.linalg.eigh(inverse @ self.data["C"] @ inverse.T)
        logs = np.log(values)
        basis, dual = factor @ U, inverse.T @ U
        half = (logs[:, :, None] - logs[:, None, :]) / 2
        curvature = 2 * np.divide(half, np.tanh(half), out=np.ones_like(half), where=half != 0)

        def hessian(V):
            return sym((basis @ (curvature * (dual.mT @ V @ dual)) @ basis.mT).sum(axis=0))

        gradient = -2 * sym(((basis * logs[:, None, :]) @ basis.mT).sum(axis=0))
        return Local(np.sum(logs**2), gradient, hessian)


class Perron(Problem):
    """The field Ax, projected onto the sphere, for an unsymmetric A with positive entries."""

    def at(self, x):
        Ax = self.data["A"] @ x
        return Local(None, Ax - (x @ Ax) * x)


class Completion(Problem):
    """‖Mask ∘ UVᵀ − M‖² over U and V."""

    def at(self, x):
        error = sample(self.data["Mask"], x["U"], x["V"]) - self.data["M"]
        return Local(error.data @ error.data, {"U": 2 * (error @ x["V"]), "V": 2 * (error.T @ x["U"])})

    def is_feasible(self, x):
        return True

    def is_wanted(self, x):
        return self.at(x).cost <= 1e-4 * self.at(self.start).cost


def sample(mask, U, V):
    """UVᵀ at the stored entries of a mask."""
    entries = mask.copy()
    entries.data = np.einsum("ij,ij->i", np.repeat(U, np.diff(mask.indptr), axis=0), V[mask.indices])
    return entries


@dataclass
class Product:
    """The task of applying a problem's Hessian, at its start, to one tangent vector."""

    problem: Problem
    tangent: np.ndarray

    @property
    def data(self):
        return self.problem.data

    @property
    def start(self):
        return self.problem.start

    def fault(self, answer):
        expected = self.problem.at(self.start).hessian(self.tangent)
        error = np.linalg.norm(answer - expected) / np.linalg.norm(expected)
        return None if error < 1e-10 else f"relative error {error:.1e}"
