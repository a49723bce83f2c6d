"""The mark on data of which each process has a part."""

from __future__ import annotations

from typing import Any


class Rows:
    """This rank's consecutive rows of a parameter, with global column numbers. Rank 0 has the first rows.

    rows: a SciPy sparse matrix, a dense block or vector, or a PETSc Mat. It may have no rows.
    comm: an mpi4py communicator; by default that of the Mat, or MPI.COMM_WORLD.

    It is checked by `bind`, which is collective, so that a fault on one rank is reported on all.
    """

    def __init__(self, rows: Any, comm: Any = None) -> None:
        self.rows, self.comm = rows, comm

    def __repr__(self) -> str:
        return f"<Rows of a {type(self.rows).__name__}>"
