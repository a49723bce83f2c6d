"""A rubber beam that sags under its own weight: the least neo-Hookean energy on a mesh of triangles.

Triangle e has the corners a, b and c and the deformation gradient F. The logarithm of det F keeps it from
turning inside out. Stiff springs hold the left end. NumPy checks the forces by Piola's stress.
"""

from importlib.util import find_spec

import numpy as np
import sympy as sp

import riemann_symbolic as rs

e, i, k, m, lame = sp.symbols("e i k m lame")
x = rs.Variable("x", rs.Stack(rs.Euclidean(2), k))
a, b, c = (rs.Indices(name, m, into=k) for name in "abc")
G, area = rs.Parameter("G", (m, 2, 2)), rs.Parameter("area", (m,))
rest, spring, weight = (
    rs.Parameter("rest", (k, 2, 1)),
    rs.Parameter("spring", (k,)),
    rs.Parameter("weight", (k,)),
)

F = (x[b[e]] - x[a[e]]) * G[e][0, :] + (x[c[e]] - x[a[e]]) * G[e][1, :]
swelling = sp.log(sp.det(F))
strain = area[e] * (rs.norm(F) ** 2 / 2 - 1 - swelling + lame / 2 * swelling**2)
load = spring[i] / 2 * rs.norm(x[i] - rest[i]) ** 2 + weight[i] * x[i][1]
problem = rs.Problem(cost=sp.Sum(strain, (e, 0, m - 1)) + sp.Sum(load, (i, 0, k - 1)), name="elastic_mesh")


def beam(layers, length=8):
    """The vertices and the triangles of a rectangle of height 1."""
    vertices = np.mgrid[: length * layers + 1, : layers + 1].reshape(2, -1).T / layers
    corners = np.flatnonzero((vertices < [length, 1]).all(axis=1))[:, None]
    return vertices, np.r_[corners + [0, layers + 1, layers + 2], corners + [0, layers + 2, 1]]


def sides(vertices, triangles):
    return (vertices[triangles[:, 1:]] - vertices[triangles[:, :1]]).mT


def net_forces(vertices, triangles, data):
    gradients = sides(vertices, triangles) @ data["G"]
    pressures = data["lame"] * np.log(np.linalg.det(gradients)) - 1
    stresses = gradients + pressures[:, None, None] * np.linalg.inv(gradients).mT
    pulls = data["area"][:, None, None] * data["G"] @ stresses.mT
    forces = data["spring"][:, None] * (data["rest"] - vertices) - np.outer(data["weight"], [0, 1])
    np.add.at(forces, triangles[:, 1:], -pulls)
    np.add.at(forces, triangles[:, 0], pulls.sum(axis=1))
    return forces


def draw(before, after, triangles):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 5), layout="constrained")
    axes = figure.add_subplot(title="A neo-Hookean beam under its own weight", aspect=1)
    axes.triplot(*before.T, triangles, color="0.8", linewidth=0.3)
    ratios = np.linalg.det(sides(after, triangles)) / np.linalg.det(sides(before, triangles))
    figure.colorbar(axes.tripcolor(*after.T, triangles, ratios, cmap="coolwarm"), label="det F")
    figure.savefig("elastic_mesh.png", dpi=150)
    print("wrote elastic_mesh.png")


def main(layers=12, gravity=0.005):
    vertices, triangles = beam(layers)
    areas = np.linalg.det(sides(vertices, triangles)) / 2
    data = {
        **dict(zip("abc", triangles.T, strict=True)),
        "G": np.linalg.inv(sides(vertices, triangles)),
        "area": areas,
        "lame": 10.0,
        "rest": vertices,
        "spring": 1e3 * (vertices[:, 0] == 0),
        "weight": gravity * np.bincount(triangles.ravel(), areas.repeat(3) / 3),
    }

    result = rs.minimize(problem.bind(**data), vertices)

    imbalance = np.abs(net_forces(result.x, triangles, data)).max() / data["weight"].max()
    print(result)
    print(f"the tip moves by                      {result.x[-1] - vertices[-1]}")
    print(f"largest net force / a vertex's weight {imbalance:.1e}")
    if not (result.success and imbalance < 1e-5):
        raise SystemExit("The equilibrium was not found.")
    if find_spec("matplotlib"):
        draw(vertices, result.x, triangles)


if __name__ == "__main__":
    main()
