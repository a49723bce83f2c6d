"""The semidefinite relaxation of max-cut in low-rank form: maximise tr(YᵀLY)/4 over Y with unit rows.

Any y with diag(y) − L/4 positive semidefinite bounds the relaxation by Σyᵢ, which certifies the answer.
Usage: python max_cut.py [graph], where a Gset file has a line `n m` and then `i j weight` for each edge.
"""

import sys

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
import sympy as sp

import riemann_symbolic as rs

n, p = sp.symbols("n p")
Y = rs.Variable("Y", rs.Oblique(n, p))
L = rs.Parameter("L", (n, n), sparse=True, symmetric=True)
problem = rs.Problem(cost=-sp.Trace(Y.T * L * Y) / 4, name="max_cut")


def read_gset(path):
    with open(path) as file:
        nodes = int(file.readline().split()[0])
        i, j, weights = np.loadtxt(file, ndmin=2).T
    return sparse.coo_array((weights, (i.astype(int) - 1, j.astype(int) - 1)), shape=(nodes, nodes))


def main(path=None, rank=20):
    rng = np.random.default_rng(0)
    edges = (
        read_gset(path) if path else sparse.triu(sparse.random_array((500, 500), density=0.02, rng=rng), 1)
    )
    laplacian = sparse.csgraph.laplacian(edges + edges.T).tocsr()

    result = rs.minimize(problem.bind(L=laplacian, p=rank), seed=0)

    y = np.sum(result.x * (laplacian @ result.x), axis=1) / 4
    lowest = scipy.linalg.eigvalsh(np.diag(y) - laplacian / 4, subset_by_index=[0, 0])[0]
    bound = np.sum(y - lowest)
    sides = np.sign(result.x @ rng.standard_normal((rank, 100)))
    cuts = np.sum(sides * (laplacian @ sides), axis=0) / 4
    print(result)
    print(f"relaxation  {-result.fun:.6f}")
    print(f"dual bound  {bound:.6f}")
    print(f"best cut    {cuts.max():.6f}, from 100 random hyperplanes")
    if not (result.success and abs(bound + result.fun) < 1e-6 * bound):
        raise SystemExit("The relaxation was not solved. If it converged short of the bound, raise the rank.")


if __name__ == "__main__":
    main(*sys.argv[1:2])
