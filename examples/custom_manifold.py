"""A manifold of your own: the unit vectors orthogonal to a given unit vector c.

`rs.Embedded` needs only the projection onto the tangent space and a retraction; the rest is derived.
With a constant c, the minimum of xᵀLx is a graph's algebraic connectivity, attained at its Fiedler vector.
"""

import numpy as np
import scipy.sparse as sparse
import sympy as sp

import riemann_symbolic as rs

n = sp.Symbol("n")
c = rs.Parameter("c", (n, 1))
L = rs.Parameter("L", (n, n), sparse=True, symmetric=True)


def projection(x, u):
    return u - rs.inner(x, u) * x - rs.inner(c, u) * c


def retraction(x, v):
    """The point of the manifold nearest to x + v."""
    y = x + v - rs.inner(c, x + v) * c
    return y / rs.norm(y)


x = rs.Variable("x", rs.Embedded(n, projection=projection, retraction=retraction))
problem = rs.Problem(cost=x.T * L * x, name="custom_manifold")


def path_graph(nodes):
    return sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(nodes, nodes))


def main(length=80, width=50):
    laplacian = sparse.csgraph.laplacian(sparse.kronsum(path_graph(length), path_graph(width)))
    constant = np.ones(length * width) / np.sqrt(length * width)

    result = rs.minimize(problem.bind(L=laplacian, c=constant), seed=0)

    exact = 4 * np.sin(np.pi / (2 * max(length, width))) ** 2
    print(result)
    print(f"algebraic connectivity of the {length} × {width} grid")
    print(f"  found        {result.fun:.12e}")
    print(f"  closed form  {exact:.12e}")
    if not (result.success and abs(result.fun - exact) < 1e-9 * exact):
        raise SystemExit("The Fiedler vector was not found.")


if __name__ == "__main__":
    main()
