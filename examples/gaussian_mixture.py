"""The most likely mixture of Gaussians for a cloud of points, with a stack of SPD covariances.

The sum over the components stands inside the sum over the points, as on paper, and the weights are the
softmax of w. Expectation–maximisation reaches the same mixture from the same start, in many more steps.
"""

import numpy as np
import sympy as sp
from scipy.special import softmax
from scipy.stats import multivariate_normal

import riemann_symbolic as rs

d, i, j, k, n = sp.symbols("d i j k n")
S = rs.Variable("S", rs.Stack(rs.SPD(d), k))
mu = rs.Variable("mu", rs.Stack(rs.Euclidean(d), k))
w = rs.Variable("w", rs.Euclidean(k))
y = rs.Parameter("y", (n, d, 1))

gap = y[j] - mu[i]
density = sp.exp(-rs.inner(gap, S[i].inv() * gap) / 2) / sp.sqrt(sp.det(S[i]))
likelihood = sp.Sum(sp.exp(w[i]) * density, (i, 0, k - 1))
cost = rs.logsumexp(w) - sp.Sum(sp.log(likelihood), (j, 0, n - 1)) / n
problem = rs.Problem(cost=cost, name="gaussian_mixture")


def expectation_maximisation(points, weights, means, covariances):
    for steps in range(1, 5000):
        logarithms = [
            multivariate_normal(*part).logpdf(points) for part in zip(means, covariances, strict=True)
        ]
        shares = softmax(np.log(weights)[:, None] + logarithms, axis=0)
        before, weights, means = means, shares.mean(axis=1), shares @ points / shares.sum(axis=1)[:, None]
        covariances = np.array([np.cov(points.T, aweights=share, bias=True) for share in shares])
        if np.abs(means - before).max() < 1e-10:
            return weights, means, covariances, steps
    raise SystemExit("EM did not converge.")


def main(count=3000):
    rng = np.random.default_rng(0)
    centres = np.array([[0.0, 0.0], [3.0, 0.0], [1.0, 3.0]])
    shapes = np.array([[[1.0, 0.0], [0.5, 1.0]], [[0.7, 0.0], [-0.5, 1.2]], [[1.5, 0.0], [0.0, 0.6]]])
    labels = rng.choice(3, count, p=[0.5, 0.3, 0.2])
    points = centres[labels] + (shapes[labels] @ rng.standard_normal((count, 2, 1)))[..., 0]
    start = {"w": np.zeros(3), "mu": centres + rng.uniform(-1, 1, (3, 2)), "S": np.tile(np.eye(2), (3, 1, 1))}

    result = rs.minimize(problem.bind(k=3, y=points), start)

    found = softmax(result.x["w"]), result.x["mu"], result.x["S"]
    *expected, steps = expectation_maximisation(points, softmax(start["w"]), start["mu"], start["S"])
    difference = max(np.abs(ours - theirs).max() for ours, theirs in zip(found, expected, strict=True))
    print(result)
    print(f"weights, after {result.nit:3} Newton steps   {found[0]}")
    print(f"weights, after {steps:3} steps of EM    {expected[0]}")
    print(f"largest difference in a parameter {difference:.1e}")
    if not (result.success and difference < 1e-6):
        raise SystemExit("The most likely mixture was not found.")


if __name__ == "__main__":
    main()
