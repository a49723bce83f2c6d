"""The orientations of cameras from measured turns between pairs, a fifth of which are nonsense.

Cauchy's loss log(1 + r²/width²) is least squares for a large width, and ignores outliers for a small one.
Its minimum is a fixed point of reweighting: each rotation is the weighted mean of what its neighbours say.
"""

import numpy as np
import sympy as sp
from scipy.spatial.transform import Rotation

import riemann_symbolic as rs

e, k, m, width = sp.symbols("e k m width")
R = rs.Variable("R", rs.Stack(rs.Rotations(3), k))
a, b = rs.Indices("a", m, into=k), rs.Indices("b", m, into=k)
Q = rs.Parameter("Q", (m, 3, 3))
loss = sp.log(1 + rs.norm(R[b[e]] - R[a[e]] * Q[e]) ** 2 / width**2)
problem = rs.Problem(cost=sp.Sum(loss, (e, 0, m - 1)), name="rotation_averaging")


def reweighted_means(rotations, tails, heads, turns, scale):
    squares = np.sum((rotations[heads] - rotations[tails] @ turns) ** 2, axis=(1, 2), keepdims=True)
    weights, sums = 1 / (scale**2 + squares), np.zeros_like(rotations)
    np.add.at(sums, heads, weights * rotations[tails] @ turns)
    np.add.at(sums, tails, weights * rotations[heads] @ turns.mT)
    left, _, right = np.linalg.svd(sums)
    return left @ right


def mean_error(rotations, truth):
    """In degrees, apart from the one rotation of all cameras that no measurement can see."""
    offsets = Rotation.from_matrix(rotations) * truth.inv()
    return np.degrees((offsets * offsets.mean().inv()).magnitude().mean())


def main(count=1000, pairs=15_000, scale=0.1):
    rng = np.random.default_rng(0)
    truth, tails = Rotation.random(count, rng), rng.integers(count, size=pairs)
    heads = (tails + rng.integers(1, count, size=pairs)) % count
    noise = Rotation.from_rotvec(0.02 * rng.standard_normal((pairs, 3)))
    turns = (truth[tails].inv() * truth[heads] * noise).as_matrix()
    turns[: pairs // 5] = Rotation.random(pairs // 5, rng).as_matrix()
    data = {"k": count, "a": tails, "b": heads, "Q": turns}

    plain = rs.minimize(problem.bind(**data, width=10), seed=0)
    result = rs.minimize(problem.bind(**data, width=scale), plain)

    change = np.abs(reweighted_means(result.x, tails, heads, turns, scale) - result.x).max()
    print(result)
    print(f"mean error, least squares   {mean_error(plain.x, truth):.2f}°")
    print(f"mean error, robust          {mean_error(result.x, truth):.2f}°")
    print(f"change by reweighting       {change:.1e}")
    if not (result.success and change < 1e-7 and mean_error(result.x, truth) < 1):
        raise SystemExit("The rotations were not recovered.")


if __name__ == "__main__":
    main()
