"""A tree in the hyperbolic plane, with distances between its nodes close to the lengths of its paths.

    python examples/hyperbolic_embedding.py [--draw PICTURE.png]

The number of nodes grows exponentially with depth, as a hyperbolic circle does with its radius. A flat plane
has no such room, and the same cost stays far higher there. SciPy checks the result in Poincaré's disc.
"""

import argparse

import numpy as np
import scipy.sparse as sparse
import sympy as sp
from scipy.optimize import least_squares
from scipy.sparse.csgraph import shortest_path

import riemann_symbolic as rs

e, k, m = sp.symbols("e k m")
x = rs.Variable("x", rs.Stack(rs.Hyperbolic(2), k))
a, b = rs.Indices("a", m, into=k), rs.Indices("b", m, into=k)
length = rs.Parameter("length", (m,))

distortion = sp.sqrt(rs.squared_distance(x[a[e]], x[b[e]])) / length[e] - 1
problem = rs.Problem(cost=sp.Sum(distortion**2, (e, 0, m - 1)) / m, name="hyperbolic_embedding")


def fanned_out(parents, edges):
    """Polar coordinates in which no edges cross: each node shares its sector out among its children."""
    count = len(parents) + 1
    radii, angles, sectors = np.zeros(count), np.zeros(count), np.full(count, 2 * np.pi)
    for node, (parent, edge) in enumerate(zip(parents, edges, strict=True), start=1):
        siblings = np.flatnonzero(parents == parent) + 1
        sectors[node], radii[node] = sectors[parent] / len(siblings), radii[parent] + edge
        angles[node] = angles[parent] + sectors[node] * (node - siblings.mean())
    return radii, np.exp(1j * angles)


def in_disc(points):
    return (points[:, 1] + 1j * points[:, 2]) / (1 + points[:, 0])


def disc_distances(u, v):
    return np.arccosh(1 + 2 * np.abs(u - v) ** 2 / np.abs((1 - np.abs(u) ** 2) * (1 - np.abs(v) ** 2)))


def refined(distances, places, pairs):
    """The root mean square distortion that SciPy reaches from these complex numbers."""

    def distortions(parts):
        z = parts[::2] + 1j * parts[1::2]
        return distances(z[pairs["a"]], z[pairs["b"]]) / pairs["length"] - 1

    fit = least_squares(distortions, places.view(float), max_nfev=30)
    return np.sqrt(np.mean(fit.fun**2))


def draw(places, parents, path):
    import matplotlib.pyplot as plt

    figure, axis = plt.subplots(figsize=(6, 6), layout="tight")
    axis.add_patch(plt.Circle((0, 0), 1, fill=False, color="grey"))
    # Geodesics are the images of radii under the maps of the disc that move its centre.
    places = (places - places[0]) / (1 - places[0].conj() * places)
    for child, parent in zip(places[1:], places[parents], strict=True):
        radius = np.linspace(0, 1, 30) * (child - parent) / (1 - parent.conj() * child)
        arc = (radius + parent) / (1 + parent.conj() * radius)
        axis.plot(arc.real, arc.imag, color="C0", linewidth=0.8)
    axis.plot(places.real, places.imag, ".", color="C1")
    axis.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
    figure.savefig(path, dpi=120)
    plt.close(figure)


def main(picture=None, count=40):
    # Each inner node has three children.
    parents, edges = np.arange(count - 1) // 3, np.random.default_rng(0).uniform(0.8, 1.4, count - 1)
    tree = sparse.csr_matrix((edges, (parents, np.arange(1, count))), shape=(count, count))
    tails, heads = np.triu_indices(count, 1)
    pairs = {"a": tails, "b": heads, "length": shortest_path(tree, directed=False)[tails, heads]}
    radii, directions = fanned_out(parents, edges)
    start = np.c_[np.cosh(radii), np.sinh(radii) * directions.real, np.sinh(radii) * directions.imag]

    result = rs.minimize(problem.bind(k=count, **pairs), start)

    places, found = in_disc(result.x), np.sqrt(result.fun)
    checked = refined(disc_distances, places, pairs)
    flat = refined(lambda u, v: np.abs(u - v), radii * directions, pairs)
    print(result)
    print(f"root mean square distortion   {found:.8f}")
    print(f"after SciPy's least_squares   {checked:.8f}")
    print(f"in the flat plane             {flat:.8f}")
    if picture is not None:
        draw(places, parents, picture)
    if not (result.success and abs(found - checked) < 1e-7 * found and found < flat):
        raise SystemExit("The best embedding was not found.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Embed a tree in the hyperbolic plane.")
    parser.add_argument("--draw", dest="picture", help="write Poincaré's disc to this picture")
    main(**vars(parser.parse_args()))
