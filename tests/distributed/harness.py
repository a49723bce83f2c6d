"""For programs that run under mpiexec: they hold checks, each of which runs on every rank."""

import json
import sys
import traceback
from fnmatch import fnmatch

import numpy as np

import riemann_symbolic as rs
from riemann_symbolic.distributed.communicator import communicator

# Where each rank's rows end, as shares of all. Some ranks get few or none.
ENDS = {1: [1], 2: [0.3, 1], 3: [0.5, 0.5, 1], 4: [0, 0.004, 0.6, 1]}


def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


def own_range(count):
    cuts = [0, *(int(np.ceil(count * end)) for end in ENDS[world().size])]
    return slice(*cuts[world().rank : world().rank + 2])


def rows(array):
    return rs.Rows(array[own_range(array.shape[0])])


def everyone(value):
    """MPI's own waits would spin on the cores that other ranks need."""
    return communicator().gather(value)


def on_first(value):
    return everyone(value)[0]


def alike(value):
    """Asserts that every rank has it."""
    values = everyone(value)
    assert values == [value] * len(values), values
    return value


def whole(result):
    return on_first(result.gather())


def run(checks):
    """Those that the arguments pick. Rank 0 prints a line with each one's failure, or None."""
    for name, check in checks.items():
        if any(fnmatch(name, pattern) for pattern in sys.argv[1:] or ["*"]):
            failure = None
            try:
                check()
            except (Exception, KeyboardInterrupt):
                failure = traceback.format_exc()
                print(failure, file=sys.stderr, flush=True)
            failure = next(filter(None, everyone(failure)), None)
            if world().rank == 0:
                print(json.dumps([name, failure]), flush=True)
