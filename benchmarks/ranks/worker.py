"""Solves the quotient with each preconditioner, alone or as a rank. Run as a child process; prints JSON."""

import json
import sys
import time

import numpy as np
import scipy.sparse as sparse

import riemann_symbolic as rs
from benchmarks.declarations import rayleigh
from benchmarks.matrices import poisson_eigenvalues
from benchmarks.worker import reset_peak_memory, resident

WARM_UP_SIDE = 16


def poisson_rows(side, first, stop):
    rows = np.arange(first, stop, dtype=np.int32)[:, None]
    offsets = np.array([-(side**2), -side, -1, 0, 1, side, side**2], np.int32)
    places = rows // np.maximum(abs(offsets), 1) % side + np.sign(offsets)
    inside = (places >= 0) & (places < side)
    values = np.broadcast_to(np.where(offsets, -1.0, 6.0), inside.shape)[inside]
    starts = np.r_[0, inside.sum(axis=1).cumsum()].astype(np.int32)
    return sparse.csr_array((values, (rows + offsets)[inside], starts), shape=(stop - first, side**3))


def measure(side, preconditioner, comm):
    """The time is that of bind and solve. The memory is the peak above the imports, with the given matrix."""
    rank, size, everyone = (comm.rank, comm.size, comm.allgather) if comm else (0, 1, lambda own: [own])
    before = reset_peak_memory()
    matrix = poisson_rows(side, side**3 * rank // size, side**3 * (rank + 1) // size)
    everyone(reset_peak_memory())
    start = time.perf_counter()
    model = rayleigh().bind(A=rs.Rows(matrix, comm) if comm else matrix)
    traffic = model._instance.binding.ranks.traffic if comm else {}
    traffic.clear()
    result = rs.minimize(model, seed=0, preconditioner=preconditioner)
    seconds, exact = time.perf_counter() - start, poisson_eigenvalues([side] * 3, 1)[0]
    iterations = sum(step.inner_iterations for step in result.history)
    record = {name: count / iterations for name, count in traffic.items()}
    record |= {"seconds": seconds, "memory": resident("VmHWM") - before, "products": result.nmatvec}
    records = everyone(record)
    largest = {name: max(own.get(name, 0) for own in records) for name in set().union(*records)}
    return largest | {"solved": bool(result.success and abs(result.fun - exact) < 1e-10 * exact)}


def main(side, preconditioners, uses_rows):
    comm = None
    if uses_rows:
        from mpi4py.MPI import COMM_WORLD as comm
    for preconditioner in preconditioners:
        measure(WARM_UP_SIDE, preconditioner, comm)
    records = {str(name): measure(side, name, comm) for name in preconditioners}
    if not comm or comm.rank == 0:
        print(json.dumps(records))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
