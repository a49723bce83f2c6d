"""Pymanopt, with hand-written derivatives."""

import numpy as np
import pymanopt
from pymanopt import manifolds

from benchmarks import problems
from benchmarks.contenders import Outcome


def same(x):
    return x


def geometry(problem):
    """Pymanopt's manifold, and the maps of points and tangents to its layout and back."""
    start = problem.start
    match problem:
        case problems.TruncatedSVD():
            factors = [manifolds.Stiefel(*X.shape) for X in start.values()]
            return manifolds.Product(factors), problems.parts, lambda x: dict(zip(start, x, strict=True))
        case problems.MaxCut():
            # Its oblique manifold has unit columns.
            def transpose(Y):
                return np.ascontiguousarray(Y.T)

            return manifolds.Oblique(*start.T.shape), transpose, transpose
        case problems.Brockett():
            return manifolds.Stiefel(*start.shape), same, same
        case problems.Subspace():
            return manifolds.Grassmann(*start.shape), same, same
        case problems.OnSPD():
            return manifolds.SymmetricPositiveDefinite(len(start)), same, same
    return manifolds.Sphere(len(start)), same, same


class Derivatives:
    """What TrustRegions asks of a problem, with the work at each point shared between the three functions.

    Given Euclidean derivatives, Pymanopt would evaluate the gradient again in every Hessian product.
    """

    def __init__(self, problem):
        self.problem = problem
        self.manifold, self.export, self.restore = geometry(problem)
        self.point = self.local = None
        self.products = 0

    def at(self, point):
        if point is not self.point:
            self.point, self.local = point, self.problem.at(self.restore(point))
        return self.local

    def tangent(self, point, vector):
        vector = self.export(vector)
        # A product's tangents are a private list type, which its embedding does not build.
        return type(self.manifold.zero_vector(point))(vector) if isinstance(vector, list) else vector

    def cost(self, point):
        return self.at(point).cost

    def riemannian_gradient(self, point):
        return self.tangent(point, self.at(point).field)

    def riemannian_hessian(self, point, vector):
        self.products += 1
        return self.tangent(point, self.at(point).hessian(self.restore(vector)))

    def preconditioner(self, point, vector):
        return vector


def solve(problem, theta, max_inner, radius):
    optimizer = pymanopt.optimizers.TrustRegions(
        theta=theta, min_gradient_norm=problem.tol, max_iterations=10**6, max_time=np.inf, verbosity=0
    )

    def run():
        derivatives = Derivatives(problem)
        result = optimizer.run(
            derivatives,
            initial_point=derivatives.export(problem.start),
            maxinner=max_inner,
            Delta0=radius * derivatives.manifold.typical_dist,
        )
        return Outcome(derivatives.restore(result.point), derivatives.products)

    return run


def product(task):
    """`Problem.riemannian_hessian` from Euclidean derivatives; a Riemannian one is the NumPy contender."""
    manifold, _, _ = geometry(task.problem)
    A, twice = task.data["A"], 2 * task.data.get("w", 1)
    declare = pymanopt.function.numpy(manifold)
    # The point is fixed, so its gradient is kept, as a careful user would.
    gradient = (A @ task.start) * twice
    hessian = pymanopt.Problem(
        manifold,
        declare(lambda x: task.problem.at(x).cost),
        euclidean_gradient=declare(lambda x: gradient),
        euclidean_hessian=declare(lambda x, v: (A @ v) * twice),
    ).riemannian_hessian
    if task.start.ndim == 2:
        # Pymanopt's Weingarten map multiplies from the left, which forms an n × n matrix.
        manifold.weingarten = lambda X, V, N: -V @ (X.T @ N) - X @ problems.sym(V.T @ N)
    return lambda: Outcome(hessian(task.start, task.tangent), 1)
