"""The lowest eigenvalue of the 3-D Poisson matrix, on several processes. Each builds only its own rows.

pip install ".[mpi]" mpich && mpiexec -n 4 python examples/many_processes.py
"""

import numpy as np
import scipy.sparse as sparse
import sympy as sp

import riemann_symbolic as rs

n = sp.Symbol("n")
x = rs.Variable("x", rs.Sphere(n))
A = rs.Parameter("A", (n, n), sparse=True, symmetric=True)
problem = rs.Problem(cost=x.T * A * x, name="many_processes")


def poisson_rows(side, first, stop):
    """Rows `first` to `stop` of the matrix, with the column numbers of the whole."""
    rows = np.arange(first, stop)
    matrix = 6 * sparse.eye_array(len(rows), side**3, k=first, format="csr")
    for stride in (1, side, side**2):
        for step in (-1, 1):
            place = rows // stride % side + step
            inside = np.flatnonzero((place >= 0) & (place < side))
            entries = np.ones(len(inside)), (inside, rows[inside] + step * stride)
            matrix = matrix - sparse.csr_array(entries, shape=matrix.shape)
    return matrix


def main(side=60):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    first, stop = (side**3 * rank // comm.size for rank in (comm.rank, comm.rank + 1))

    result = rs.minimize(problem.bind(A=rs.Rows(poisson_rows(side, first, stop), comm)), seed=0)

    exact = 12 * np.sin(np.pi / (2 * side + 2)) ** 2
    if comm.rank == 0:
        print(result)
        print(f"lowest eigenvalue, n = {side**3:,}, of which rank 0 of {comm.size} holds {len(result.x):,}")
        print(f"  found        {result.fun:.12e}")
        print(f"  closed form  {exact:.12e}")
    if not (result.success and abs(result.fun - exact) < 1e-9 * exact):
        raise SystemExit("The lowest eigenvalue was not found.")


if __name__ == "__main__":
    main()
