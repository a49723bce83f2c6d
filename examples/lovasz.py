"""The Lovász number of a graph, in low-rank form: maximise ‖Yᵀ1‖² over ‖Y‖ = 1 with yᵢ·yⱼ = 0 on the edges.

For any symmetric Λ on the edges, the largest eigenvalue of 11ᵀ + Λ bounds the number from above. The
multipliers are the best such Λ, and so certify the answer.
Usage: python lovasz.py [graph], where the file has a line `n m` and then `i j` for each edge, counted from 1.
"""

import sys

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
import sympy as sp

import riemann_symbolic as rs

n, p = sp.symbols("n p")
Y = rs.Variable("Y", rs.Sphere(n, p))
E = rs.Parameter("E", (n, n), sparse=True, symmetric=True)
problem = rs.Problem(
    cost=rs.norm(rs.sum(Y, axis=0)) ** 2, equalities=[sp.HadamardProduct(E, Y * Y.T)], name="lovasz"
)


def read_graph(path):
    with open(path) as file:
        nodes = int(file.readline().split()[0])
        i, j = np.loadtxt(file, int, usecols=(0, 1), ndmin=2).T - 1
    return sparse.coo_array((np.ones(len(i)), (i, j)), shape=(nodes, nodes))


def main(path=None, nodes=100):
    rng = np.random.default_rng(0)
    edges = read_graph(path) if path else sparse.random_array((nodes, nodes), density=5 / nodes, rng=rng)
    upper = sparse.triu(edges + edges.T, 1).sign()
    adjacency = (upper + upper.T).tocsr()
    # Some solution has a rank p with p(p + 1)/2 at most the number of constraints.
    rank = int(np.sqrt(2 * (upper.nnz + 1))) + 1

    result = rs.maximize(problem.bind(E=adjacency, p=rank), seed=0)

    dual = 1 + result.multipliers["equalities"][0].toarray()
    bound = scipy.linalg.eigvalsh(dual)[-1]
    violation = np.abs(adjacency * (result.x @ result.x.T)).max()
    print(result)
    print(f"Lovász number  {result.fun:.8f}")
    print(f"dual bound     {bound:.8f}")
    if not (result.success and violation < 1e-9 and abs(bound - result.fun) < 1e-6 * bound):
        raise SystemExit("The Lovász number was not certified.")


if __name__ == "__main__":
    main(*sys.argv[1:2])
