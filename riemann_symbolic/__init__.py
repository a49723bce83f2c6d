"""Newton methods on Riemannian manifolds, from a SymPy expression to fused Numba kernels.

The names below are the public interface; everything in submodules may change. They are imported on first
use, so that a program that only loads generated modules never imports SymPy.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import guesses

if TYPE_CHECKING:
    from .diagnostics.checks import check_derivatives
    from .diagnostics.classification import classify
    from .errors import DataError, ExpressionError
    from .files.matrix_files import read_matrix
    from .language.distances import squared_distance
    from .language.helpers import diag, expm, inner, logdet, logm, logsumexp, norm, softplus, sqrtm, sum, sym
    from .language.problem import Problem
    from .language.symbols import Indices, Parameter, Variable
    from .manifolds import (
        SPD,
        Embedded,
        Euclidean,
        Grassmann,
        Hyperbolic,
        Oblique,
        Positive,
        Rotations,
        Simplex,
        Sphere,
        Stack,
        Stiefel,
    )
    from .results.loading import load_result
    from .results.result import Result, Status
    from .runtime.model import Model, load
    from .runtime.rows import Rows
    from .solvers.api import find_zero, maximize, minimize

__version__ = "0.1.0"

_HOMES = {
    "errors": "DataError ExpressionError",
    "language.distances": "squared_distance",
    "language.helpers": "diag expm inner logdet logm logsumexp norm softplus sqrtm sum sym",
    "language.problem": "Problem",
    "language.symbols": "Indices Parameter Variable",
    "manifolds": "SPD Embedded Euclidean Grassmann Hyperbolic Oblique Positive Rotations Simplex "
    "Sphere Stack Stiefel",
    "runtime.model": "Model load",
    "runtime.rows": "Rows",
    "solvers.api": "find_zero maximize minimize",
    "results.result": "Result Status",
    "results.loading": "load_result",
    "diagnostics.checks": "check_derivatives",
    "diagnostics.classification": "classify",
    "files.matrix_files": "read_matrix",
}

__all__ = [
    "SPD", "DataError", "Embedded", "Euclidean", "ExpressionError", "Grassmann", "Hyperbolic", "Indices",
    "Model", "Oblique", "Parameter", "Positive", "Problem", "Result", "Rotations", "Rows", "Simplex",
    "Sphere", "Stack", "Status", "Stiefel", "Variable", "check_derivatives", "classify", "diag", "expm",
    "find_zero", "inner", "load", "load_result", "logdet", "logm", "logsumexp", "maximize", "minimize",
    "norm", "read_matrix", "softplus", "sqrtm", "squared_distance", "sum", "sym",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            value = globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
            return value
    raise guesses.no_attribute(f"module {__name__!r}", name, guesses.PACKAGE_NAMES, __all__)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
