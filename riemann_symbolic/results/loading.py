"""Reads a saved result, in one process or on several ranks."""

from __future__ import annotations

import os
from typing import Any

from .result import Result, read_result, with_blocks
from .row_files import read_whole
from .spread import load_spread


def load_result(path: str | os.PathLike[str], comm: Any = None) -> Result:
    """Read what `Result.save` wrote, in this release or an earlier one. Nothing is unpickled.

    comm: an mpi4py communicator. Each of its ranks then reads an even share of the rows that were split.
    """
    if comm is not None:
        return load_spread(path, comm)
    result, extents = read_result(path)
    return with_blocks(result, {name: read_whole(path, extent) for name, extent in extents.items()})
