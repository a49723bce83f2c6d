"""Finds and starts petsc4py, which is optional."""

from __future__ import annotations

import importlib.util
import sys
from functools import cache
from typing import Any

import numpy as np

from ...distributed.communicator import Communicator, mpi
from ...errors import SetupFailed


@cache
def _is_installed() -> bool:
    return importlib.util.find_spec("petsc4py") is not None


def has_petsc(ranks: Communicator) -> bool:
    """Collective."""
    return not ranks.sum(not _is_installed())


def started_petsc(ranks: Communicator) -> Any:
    try:
        import petsc4py

        if "petsc4py.PETSc" not in sys.modules and ranks.size < mpi().COMM_WORLD.size:
            # By default it would wait for the other processes too.
            petsc4py.init(comm=ranks.comm)
        from petsc4py import PETSc
    except ImportError as error:
        raise SetupFailed(f"petsc4py does not load: {error}") from error
    if PETSc.ScalarType is not np.float64:
        raise SetupFailed("this PETSc is not built for real numbers in double precision")
    return PETSc
