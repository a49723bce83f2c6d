"""Tells a breakdown of the solver's own arithmetic, which is a status, from an error in a user's function."""

from __future__ import annotations

import re
import sys
import traceback

import numpy as np

from ..distributed.communicator import is_shared
from ..runtime.linear_operator import is_from_operator

_LIBRARIES = {__name__.partition(".")[0], "numpy", "scipy", "numba", "pyamg", *sys.stdlib_module_names}
# SciPy and `math` report these as plain ValueErrors.
_NOT_FINITE = re.compile("infs or NaNs|math domain error|expected a (nonnegative|positive) input|float NaN")


def is_breakdown(error: Exception) -> bool:
    if is_from_operator(error) or is_shared(error):
        return False
    is_arithmetic = isinstance(error, ArithmeticError | np.linalg.LinAlgError) or _NOT_FINITE.search(
        str(error)
    )
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
    return bool(is_arithmetic) and all(module.partition(".")[0] in _LIBRARIES for module in modules)
