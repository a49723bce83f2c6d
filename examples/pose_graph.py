"""A robot's trajectory from measured motions between its poses, with a proof that it is the best one.

    python examples/pose_graph.py [GRAPH.g2o] [--draw PICTURE.png]

Edge e measures the rotation Q and the translation v from pose a to pose b. The cost is a quadratic form
tr(XMXᵀ) in X = [t R], so the multipliers Λ of a critical point bound it from below: if M − Λ has no negative
eigenvalue, that point is a global minimum. No pose is anchored; the result is one of its rigid motions.
"""

import argparse

import numpy as np
import scipy.sparse as sparse
import sympy as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import riemann_symbolic as rs

d, e, k, m, n = sp.symbols("d e k m n")
R = rs.Variable("R", rs.Stack(rs.Rotations(d), k))
t = rs.Variable("t", rs.Stack(rs.Euclidean(d), k))
a, b = rs.Indices("a", m, into=k), rs.Indices("b", m, into=k)
Q, v = rs.Parameter("Q", (m, d, d)), rs.Parameter("v", (m, d, 1))
kappa, tau = rs.Parameter("kappa", (m,)), rs.Parameter("tau", (m,))

turn = rs.norm(R[b[e]] - R[a[e]] * Q[e]) ** 2
shift = rs.norm(t[b[e]] - t[a[e]] - R[a[e]] * v[e]) ** 2
problem = rs.Problem(cost=sp.Sum(kappa[e] * turn + tau[e] * shift, (e, 0, m - 1)), name="pose_graph")


def planar(angles):
    return Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix()[:, :2, :2]


def read_g2o(path):
    """The problem's data. Each information matrix is replaced by the isotropic one of the same variance."""
    with open(path) as file:
        edges = [line.split() for line in file if line.startswith("EDGE")]
    kinds = {edge[0] for edge in edges}
    if kinds not in ({"EDGE_SE2"}, {"EDGE_SE3:QUAT"}):
        raise SystemExit(f"{path} must have EDGE_SE2 or EDGE_SE3:QUAT lines, not {sorted(kinds) or 'none'}.")
    size, freedoms = (2, 3) if kinds == {"EDGE_SE2"} else (3, 6)
    names, ends = np.unique([[int(name) for name in edge[1:3]] for edge in edges], return_inverse=True)
    numbers = np.array([edge[3:] for edge in edges], float)
    rows, columns = np.triu_indices(freedoms)
    information = np.zeros((len(edges), freedoms, freedoms))
    information[:, rows, columns] = information[:, columns, rows] = numbers[:, -len(rows) :]
    of_shift, of_turn = (
        np.linalg.inv(information[:, part, part]).trace(axis1=1, axis2=2)
        for part in (slice(size), slice(size, None))
    )
    return {
        "k": len(names),
        "a": ends.reshape(-1, 2)[:, 0],
        "b": ends.reshape(-1, 2)[:, 1],
        "Q": planar(numbers[:, 2]) if size == 2 else Rotation.from_quat(numbers[:, 3:7]).as_matrix(),
        "v": numbers[:, :size],
        "kappa": (1 if size == 2 else 1.5) / of_turn,
        "tau": size / of_shift,
    }


def city_walk(count, seed=0):
    """A walk along the streets of a grid, which notices when it returns to a corner."""
    rng, side = np.random.default_rng(seed), int(count**0.5 / 2) + 2
    places, headings = np.zeros((count, 2)), np.zeros(count)
    for i in range(1, count):
        while True:
            headings[i] = headings[i - 1] + np.pi / 2 * rng.choice([-1, 0, 0, 0, 1])
            places[i] = places[i - 1] + np.rint([np.cos(headings[i]), np.sin(headings[i])])
            if np.abs(places[i]).max() <= side:
                break
    returns = KDTree(places).query_pairs(0.1, output_type="ndarray")
    returns = returns[rng.permutation(len(returns))[:count]]
    tails, heads = np.r_[: count - 1, returns[:, 0]], np.r_[1:count, returns[:, 1]]
    moves = np.einsum("eji,ej->ei", planar(headings[tails]), places[heads] - places[tails])
    return {
        "k": count,
        "a": tails,
        "b": heads,
        "Q": planar(headings[heads] - headings[tails] + 0.02 * rng.standard_normal(len(tails))),
        "v": moves + 0.05 * rng.standard_normal(moves.shape),
        "kappa": np.full(len(tails), 0.5 / 0.02**2),
        "tau": np.full(len(tails), 1 / 0.05**2),
    }


def residual_matrices(graph):
    """Sparse maps from Xᵀ, the translations above the rotations, to the weighted turns and shifts."""
    count, (edges, size) = graph["k"], graph["v"].shape

    def at(ends, blocks):
        shape = edges * blocks.shape[1], count * blocks.shape[2]
        return sparse.bsr_array((blocks, ends, np.arange(edges + 1)), shape=shape).tocsr()

    kappa, tau = (np.sqrt(graph[name])[:, None, None] for name in ("kappa", "tau"))
    turns = at(graph["b"], kappa * np.eye(size)) - at(graph["a"], kappa * graph["Q"].mT)
    steps = at(graph["b"], tau) - at(graph["a"], tau)
    return turns, steps, -at(graph["a"], tau * graph["v"][:, None, :])


def least_squares(matrix, right_side, fixed, values):
    """The minimum of ‖matrix·X + right_side‖ with some rows of X given."""
    solution = np.zeros((matrix.shape[1], values.shape[1]))
    solution[fixed], free = values, matrix[:, ~fixed]
    factors = splu((free.T @ free).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    solution[~fixed] = -factors.solve(free.T @ (matrix @ solution + right_side))
    return solution


def chordal_start(graph):
    """The rotations as free matrices, then the nearest rotations, then the translations for those."""
    turns, steps, arms = residual_matrices(graph)
    count, size = graph["k"], graph["v"].shape[1]
    parts, labels = connected_components(steps.T @ steps)
    is_first = np.isin(np.arange(count), np.unique(labels, return_index=True)[1])
    free = least_squares(turns, 0, is_first.repeat(size), np.tile(np.eye(size), (parts, 1)))
    left, _, right = np.linalg.svd(free.reshape(count, size, size).mT)
    left[:, :, -1] *= np.linalg.det(left @ right)[:, None]
    rotations = left @ right
    moves = arms @ rotations.mT.reshape(-1, size)
    return {"R": rotations, "t": least_squares(steps, moves, is_first, np.zeros((parts, size)))}


def dual_matrix(graph, poses):
    """M − Λ, and the lower bound tr Λ that it proves if it is semidefinite."""
    turns, steps, arms = residual_matrices(graph)
    count, size = poses["t"].shape
    residuals = sparse.block_array([[None, turns], [steps, arms]], format="csr")
    form = residuals.T @ residuals
    image = form @ np.r_[poses["t"], poses["R"].mT.reshape(-1, size)]
    blocks = image[count:].reshape(count, size, size) @ poses["R"]
    multipliers = sparse.bsr_array(((blocks + blocks.mT) / 2, np.arange(count), np.arange(count + 1)))
    return form - sparse.block_diag([sparse.csr_array((count, count)), multipliers]), multipliers.trace()


def lowest_eigenpair(matrix):
    x, S = rs.Variable("x", rs.Sphere(n)), rs.Parameter("S", (n, n), sparse=True, symmetric=True)
    return rs.minimize(rs.Problem(cost=x.T * S * x).bind(S=matrix), seed=0)


def draw(start, poses, path):
    import matplotlib.pyplot as plt

    style = {"projection": "3d"} if poses["t"].shape[1] == 3 else {}
    figure, axes = plt.subplots(1, 2, figsize=(11, 5), subplot_kw=style, layout="tight")
    for axis, title, point in zip(axes, ("chordal start", "minimum"), (start, poses), strict=True):
        # As seen from the first pose.
        axis.plot(*((point["t"] - point["t"][0]) @ point["R"][0]).T, linewidth=0.5)
        axis.set(title=title, aspect="equal")
    figure.savefig(path, dpi=120)
    plt.close(figure)


def main(path=None, picture=None, count=2000):
    graph = city_walk(count) if path is None else read_g2o(path)
    start = chordal_start(graph)

    result = rs.minimize(problem.bind(**graph), start)

    dual, bound = dual_matrix(graph, result.x)
    lowest = lowest_eigenpair(dual)
    print(result)
    print(f"poses, edges                 {graph['k']}, {len(graph['a'])}")
    print(f"cost                         {result.fun:.8g}")
    print(f"dual value                   {bound:.8g}")
    print(f"lowest eigenvalue of M − Λ   {lowest.fun:.1e}")
    if picture is not None:
        draw(start, result.x, picture)
    rounding = 1e-12 * dual.diagonal().max()
    has_no_gap = abs(result.fun - bound) <= 1e-6 * result.fun + rounding * graph["k"]
    # The poses themselves give the form a value of zero, so its least is no higher.
    if not (result.success and lowest.success and has_no_gap and abs(lowest.fun) < rounding):
        raise SystemExit("The minimum is not certified: the noise may be too large for this proof.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Solve and certify a pose graph.")
    parser.add_argument("path", nargs="?", help="a 2-D or 3-D g2o file; by default, a simulated walk")
    parser.add_argument("--draw", dest="picture", help="write the trajectory to this picture")
    main(**vars(parser.parse_args()))
