"""The command under mpiexec: whether it is, and which parameters are then split."""

from __future__ import annotations

import os

from ..compiler.ir.costs import Scales
from ..distributed.communicator import Communicator, communicator
from ..errors import DataError
from ..runtime.statement import Statement

# Where launchers put the number of ranks: MPICH's and its kin, and Open MPI's.
_COUNTS = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")


def launched_ranks(is_asked: bool) -> Communicator | None:
    if not is_asked and all(os.environ.get(name, "1") == "1" for name in _COUNTS):
        return None
    try:
        return communicator()
    except ImportError as error:
        raise DataError(f"this command was started on several ranks, and {error}") from None


def split_parameters(statement: Statement) -> set[str]:
    """Sparse matrices and what shares their sizes; or else, data along a size that only counts rows."""
    parameters = [node for node in statement.parameters if node.stack is None]
    split = {dim for node in parameters if node.sparse for dim in node.shape}
    if not split:
        columns = {node.cols for node in (*parameters, *statement.variables)}
        split = {node.rows for node in parameters} - columns
    split -= {1, *Scales.infer(statement.variables, statement.expressions).short}
    if not (names := {node.name for node in parameters if node.rows in split}):
        raise DataError(
            "the problem has no sparse or tall data to split over the ranks; run it without mpiexec"
        )
    return names
