"""Runs measurements one at a time, each in a child process, and decides how long each may take."""

import json
import math
import os
import signal
import statistics
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass, field

from benchmarks import ROOT
from benchmarks.suite import OURS, TOOLBOX

# What a child may spend outside its timed runs: on building data, compiling and checking.
PREPARATION = 300
# No run is cut off sooner than this, in seconds.
GRACE = 1.0
# A contender is cut off this many times beyond the fastest of its group, or beyond ours.
BEYOND_BEST, BEYOND_OURS = 1.25, 100


@dataclass
class Measurement:
    case: str
    solver: str
    settings: dict
    limit: float
    times: list[float] = field(default_factory=list)
    cut: bool = False
    fault: str | None = None
    products: int | None = None
    memory: int | None = None  # peak bytes beyond the data and the loaded libraries
    note: str = ""
    rows: int = 0
    columns: int = 0
    stored: int = 0
    bandwidth: float | None = None  # the triad's in its own run, if that was an earlier one

    @property
    def solved(self):
        return not (self.cut or self.fault)

    @property
    def seconds(self):
        """The median; for a run that was cut off, a lower bound."""
        return statistics.median(self.times) if self.times else self.limit


def run_module(module, *arguments, timeout):
    """The exit code, last line of JSON and error output of a child process."""
    # A pinned OpenBLAS kernel would slow the contenders that lean on BLAS.
    pins = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    child = subprocess.Popen(
        [sys.executable, "-m", module, *arguments],
        cwd=ROOT,
        env={name: value for name, value in os.environ.items() if name not in pins},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        output, errors = child.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        output, errors = "", f"no answer after {timeout:.0f} s"
    finally:
        with suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
    lines = [line for line in output.splitlines() if line.startswith("{")]
    return child.wait(), json.loads(lines[-1]) if lines else None, errors


def measure(case, solver, settings, *, quick, repeats, limit):
    job = {"name": case.name, "solver": solver, "settings": settings}
    job |= {"quick": quick, "repeats": repeats, "limit": limit}
    code, record, errors = run_module("benchmarks.worker", json.dumps(job), timeout=PREPARATION + 2 * limit)
    measurement = Measurement(case.name, solver, settings, limit, **(record or {}))
    if code == -signal.SIGALRM:
        measurement.cut = record is None
    elif code:
        print(errors, file=sys.stderr)
        measurement.fault = (errors.strip().splitlines() or [f"exit code {code}"])[-1][:100]
    return measurement


def time_limit(case, solver, earlier, ceiling):
    """How long a contender can run before waiting for it would change no verdict."""

    def fastest(names):
        return min((run.seconds for run in earlier if run.solver in names and run.solved), default=math.inf)

    if solver in case.own:
        useful = math.inf
    elif solver in case.fixed:
        useful = BEYOND_BEST * fastest(case.own + case.fixed)
    else:
        useful = BEYOND_OURS * fastest([OURS])
        if solver != TOOLBOX:
            useful = min(useful, BEYOND_BEST * fastest(case.rivals))
    return min(ceiling * case.patience, max(GRACE, useful))
