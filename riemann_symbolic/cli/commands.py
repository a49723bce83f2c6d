"""What `riemann-symbolic generate` and `riemann-symbolic solve` do."""

from __future__ import annotations

import contextlib
import math
import re
import runpy
import sys
import traceback
from argparse import Namespace
from collections.abc import Container, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..compiler.ir import Node
from ..distributed.communicator import Communicator, communicator, mpi
from ..distributed.spread import Spread
from ..errors import DataError
from ..files.matrix_files import read_array
from ..files.shares import read_share
from ..native.spans import ALONE
from ..results.archive import is_saved_result, require_replaceable
from ..results.loading import load_result
from ..results.result import Status
from ..runtime.model import CompiledProblem, load, statement_of
from ..runtime.rows import Rows
from ..solvers.api import find_zero, maximize, minimize
from .ranks import split_parameters

_COMMON_OPTIONS = ("seed", "tol", "max_iterations", "max_time", "preconditioner", "progress")
_ZERO_OPTIONS = ("method", "linear_solver", "theta", "sigma")
_REPORTED = ("success", "message", "fun", "residual_norm", "violation", "nit", "nfev", "nmatvec", "time")


class Outcome(NamedTuple):
    code: int
    text: str
    record: dict[str, Any]


def generate(options: Namespace) -> Outcome:
    problems: dict[str, CompiledProblem] = {}
    for script in options.scripts:
        found = [value for value in _run_script(Path(script)).values() if isinstance(value, CompiledProblem)]
        if not found:
            raise DataError(
                f"{script} defines no problem; assign an rs.Problem(...) to a top-level variable, "
                "outside the __main__ block"
            )
        for problem in found:
            if problems.setdefault(problem.name, problem) is not problem:
                raise DataError(
                    f"{script} makes two problems named {problem.name!r}; give each its own name="
                )
    paths = {name: str(problem.generate(options.output)) for name, problem in problems.items()}
    return Outcome(0, "\n".join(paths.values()), {"success": True, "modules": paths})


def _run_script(script: Path) -> dict[str, Any]:
    """Its variables. It can import its neighbours, and what it prints goes to standard error."""
    if not script.is_file():
        raise DataError(f"there is no file {script}")
    before = sys.path, sys.argv
    sys.path, sys.argv = [str(script.resolve().parent), *sys.path], [str(script)]
    try:
        with contextlib.redirect_stdout(sys.stderr):
            return runpy.run_path(str(script), run_name="__generate__")
    except (Exception, SystemExit) as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(script)]
        place = f"{script}, line {lines[-1]}" if lines else script
        raise DataError(f"{place}: {type(error).__name__}: {error}") from error
    finally:
        sys.path, sys.argv = before


def solve(options: Namespace, spread: Communicator | None = None) -> Outcome:
    with (spread or ALONE).collective():
        return _solve(options, spread)


def _solve(options: Namespace, spread: Communicator | None) -> Outcome:
    ranks = spread or ALONE
    if options.output is not None:
        ranks.call(require_replaceable, Path(options.output))
    problem = ranks.call(load, options.module)
    statement = statement_of(problem)
    minimizes = statement.cost is not None and not options.find_zero
    if options.maximize and not minimizes:
        raise DataError("--maximize needs a cost, and cannot be combined with --find-zero")
    settings = {
        name: value for name in _COMMON_OPTIONS + _ZERO_OPTIONS if (value := vars(options)[name]) is not None
    }
    if minimizes and (stray := [name for name in _ZERO_OPTIONS if name in settings]):
        aim = "maximising" if options.maximize else "minimising"
        raise DataError(f"--{stray[0].replace('_', '-')} does not apply to {aim}; add --find-zero")
    if options.preconditioner == "none":
        settings["preconditioner"] = None
    if options.retraction:
        settings["retraction"] = _one_or_named(options.retraction)
    data, starts = _named(options.data), _one_or_named(options.start or [])
    start: Any = None
    if isinstance(starts, str):
        if ranks.sum(is_saved_result(Path(starts))):
            start, starts = load_result(starts, spread and mpi().COMM_WORLD), {}
        else:
            starts = {statement.variables[0].name: starts}
    formats = _formats(options.format or [], data, starts)
    if starts:
        start = ranks.call(_values, starts, statement.variables, formats)
    split = split_parameters(statement) if spread else set()
    model = problem.bind(**ranks.call(_values, data, statement.parameters, formats, split))

    result = (maximize if options.maximize else minimize if minimizes else find_zero)(
        model, start, **settings
    )
    record = {"problem": problem.name, "status": result.status.value, "output": options.output}
    for name in _REPORTED:
        value = getattr(result, name)
        record[name] = None if isinstance(value, float) and not math.isfinite(value) else value
    text = str(result)
    if options.output is not None:
        text += f"\n  saved to       {result.save(options.output)}"
    return Outcome(0 if result.success else 130 if result.status is Status.INTERRUPTED else 1, text, record)


def _named(words: Sequence[str]) -> dict[str, str]:
    named: dict[str, str] = {}
    for word in words:
        name, _, text = word.partition("=")
        if not (name and text):
            raise DataError(f"expected NAME=VALUE, as in A=matrix.mtx, not {word!r}")
        if name in named:
            raise DataError(f"{name!r} is given twice")
        named[name] = text
    return named


def _one_or_named(words: Sequence[str]) -> str | dict[str, str]:
    is_single = len(words) == 1 and ("=" not in words[0] or Path(words[0]).exists())
    return words[0] if is_single else _named(words)


def _formats(words: Sequence[str], data: dict[str, str], starts: dict[str, str]) -> dict[str, str]:
    """The format of each file that has one, by the name of its parameter or variable."""
    files = [name for name, text in (data | starts).items() if _number(text) is None]
    if len(words) == 1 and "=" not in words[0]:
        if len(files) != 1:
            raise DataError(f"say which file is meant, as in --format {(files or ['A'])[0]}={words[0]}")
        return {files[0]: words[0]}
    formats = _named(words)
    if stray := [name for name in formats if name not in files]:
        raise DataError(f"--format names {stray[0]!r}, which is not read from a matrix file")
    return formats


def _values(
    texts: dict[str, str], declared: Sequence[Node], formats: dict[str, str], split: Container[str] = ()
) -> dict[str, Any]:
    vectors = {node.name for node in declared if node.cols == 1 and node.stack is None}
    return {
        name: (_own_rows if name in split else _value)(text, name in vectors, formats.get(name))
        for name, text in texts.items()
    }


def _own_rows(text: str, is_vector: bool, format: str | None) -> Rows:
    def share(count: int) -> tuple[int, int]:
        span = Spread.even(communicator(), count)
        return span.start, span.stop

    rows = None if format else read_share(Path(text).expanduser(), share)
    if rows is None:
        whole = _value(text, is_vector, format)
        rows = whole[slice(*share(whole.shape[0]))].copy() if np.ndim(whole) else whole
    return Rows(rows)


def _number(text: str) -> complex | None:
    for number in (int, float, complex):
        with contextlib.suppress(ValueError):
            return number(text)
    return None


def _value(text: str, is_vector: bool, format: str | None) -> Any:
    if (number := _number(text)) is not None:
        return number
    path, _, name = text.rpartition(":")
    picks_one = Path(path).expanduser().is_file() and not Path(text).exists()
    try:
        array = read_array(path, name, format) if picks_one else read_array(text, None, format)
    except DataError as error:
        # The readers spell their remedies for Python.
        message = re.sub(r"\bformat=(?=')", "--format ", str(error)).replace("pass name=", "write FILE:ARRAY")
        raise DataError(message) from error
    # MATLAB files and tables often hold a vector as a row.
    return array.T if is_vector and array.ndim == 2 and array.shape[0] == 1 else array
