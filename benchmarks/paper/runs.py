"""Runs the trials, keeping every result in a JSON-lines file so that an interrupted run resumes."""

import json
import time
from contextlib import suppress
from itertools import product

import riemann_symbolic as rs

METHODS = {"newton": "Algorithm 1", "damped": "Algorithm 2", "modified": "Algorithm 3", "auto": "default"}
TOL, MAX_ITERATIONS, SIGMA = 1e-6, 2000, 1e-3
# The time limit is heard between steps. One step may last this many times as long on the clock.
LONGEST_WAIT = 30


class Journal:
    def __init__(self, path):
        self.path, self.records = path, {}
        text = path.read_text() if path.exists() else ""
        for line in text.splitlines():
            # An interruption can leave half a line.
            with suppress(json.JSONDecodeError):
                record = json.loads(line)
                self.records[self.key(record["run"])] = record
        if text and not text.endswith("\n"):
            self.append("")

    @staticmethod
    def key(run):
        return json.dumps(run, sort_keys=True)

    def append(self, line):
        with self.path.open("a") as file:
            print(line, file=file)

    def find(self, run, time_limit):
        """An earlier record of this run, unless it was cut off and there is more time now."""
        record = self.records.get(self.key(run))
        return None if record and record["outcome"] == "cut" and record["time_limit"] < time_limit else record

    def add(self, record):
        self.records[self.key(record["run"])] = record
        self.append(json.dumps(record))
        return record


def method_options(experiment, method):
    if method == "auto":
        return {}
    return {"sigma": SIGMA} | ({"theta": experiment.theta} if method == "modified" else {})


def solve(trial, time_limit, warm_up, **options):
    """Times are the processor's, so that other work on the machine cuts no run short."""
    options |= {"seed": 0, "tol": TOL, "max_time": LONGEST_WAIT * time_limit}
    if warm_up:
        rs.find_zero(trial.model, trial.start, max_iterations=3, **options)
    start = time.process_time()
    options["callback"] = lambda _: time.process_time() - start > time_limit
    result = rs.find_zero(trial.model, trial.start, max_iterations=MAX_ITERATIONS, **options)
    seconds = time.process_time() - start
    out_of_time = result.status in (rs.Status.STOPPED, rs.Status.MAX_TIME)
    return {
        "outcome": "solved" if result.success else "cut" if out_of_time else "failed",
        "status": result.status.name,
        "seconds": seconds,
        "time_limit": time_limit,
        "iterations": int(result.nit),
        "evaluations": int(result.nfev),
        "products": int(result.nmatvec),
        "residual": float(result.residual_norm),
    }


def run_size(name, experiment, size, methods, starts, time_limit, journal):
    """Yields a record for each run at one size: its labels and results in one flat dictionary."""
    warm = set()
    for trial in experiment.trials(size, starts):
        for method, retraction in product(methods, experiment.retractions):
            choice = {"method": method, "retraction": retraction}
            run = {"experiment": name, "size": size, **trial.labels, **choice}
            record = journal.find(run, time_limit)
            if record is None:
                # Another family or cost may need other kernels, whose compilation is not to be timed.
                kernels = (method, run.get("family"), run.get("cost"))
                options = choice | method_options(experiment, method)
                record = journal.add({"run": run} | solve(trial, time_limit, kernels not in warm, **options))
                warm.add(kernels)
            yield record | run
