"""The suite's results, as Markdown and as JSON."""

import json
import math
import time
from dataclasses import asdict
from pathlib import Path

from benchmarks import RESULTS
from benchmarks.markdown import duration, number, table
from benchmarks.runner import Measurement
from benchmarks.suite import OURS
from benchmarks.targets import speedup

LEGEND = """\
Times are medians, set-up included. ">" marks a run that was cut off: at the time limit, or once it was well
behind the best of its kind or far behind ours. "Ratio" is the contender's time over ours. Products count
applications of the operator (solves, for shift-invert). Memory is the first run's peak beyond the data.
"""


def outcome(run):
    if run.fault:
        return f"failed: {run.fault}"
    return "> " * run.cut + duration(run.seconds)


def figure(value, unit="×"):
    if value is None or math.isnan(value.value):
        return "–"
    return "> " * value.bound + number(value.value) + unit


def settings(run):
    return ", ".join(f"{name}={value}" for name, value in run.settings.items())


def machine(hardware):
    versions = ", ".join(f"{name} {version}" for name, version in hardware["versions"].items())
    return (
        f"{hardware['processor']}, {hardware['cores']} cores, {hardware['memory'] / 2**30:.0f} GiB; "
        f"triad {number(hardware['bandwidth'] / 1e9)} GB/s; {hardware['blas']}.\n{versions}.\n"
    )


def measurement_table(measurements):
    ours = {run.case: run for run in measurements if run.solver == OURS}
    rows = [
        [
            run.case,
            run.solver,
            outcome(run),
            "" if run.solver == OURS else figure(speedup(ours.get(run.case), [run])),
            len(run.times),
            number(run.products),
            number(None if run.memory is None else run.memory / 1e6),
            run.note or settings(run),
        ]
        for run in measurements
    ]
    header = ["case", "contender", "time", "ratio", "runs", "products", "memory (MB)", "settings"]
    return table("Measurements", header, rows)


def target_table(verdicts):
    rows = [
        [
            verdict.what,
            verdict.where,
            figure(verdict.figure, verdict.unit),
            f"{'≥' if verdict.at_least else '≤'} {number(verdict.target)}{verdict.unit}",
            verdict.outcome,
        ]
        for verdict in verdicts
    ]
    return table("Targets", ["what", "case", "measured", "target", "verdict"], rows)


def markdown(hardware, measurements, verdicts):
    sections = [machine(hardware), measurement_table(measurements), LEGEND]
    return "\n".join(sections + [target_table(verdicts)] * bool(verdicts))


def save(options, hardware, measurements, verdicts):
    RESULTS.mkdir(exist_ok=True)
    path = RESULTS / time.strftime("suite-%Y%m%d-%H%M%S.json")
    content = {
        "options": options,
        "hardware": hardware,
        "measurements": [asdict(run) | {"seconds": run.seconds} for run in measurements],
        "targets": [asdict(verdict) | {"outcome": verdict.outcome} for verdict in verdicts],
    }
    # JSON has no NaN.
    content = json.loads(json.dumps(content), parse_constant=lambda _: None)
    path.write_text(json.dumps(content, indent=1) + "\n")
    return path


def load(paths):
    """The last file's machine. All of a case's measurements come from one file, so they stay side by side."""
    by_case = {}
    for path in paths:
        content, own = json.loads(Path(path).read_text()), {}
        for record in content["measurements"]:
            del record["seconds"]
            record["bandwidth"] = content["hardware"]["bandwidth"]
            own.setdefault(record["case"], []).append(Measurement(**record))
        by_case |= own
    return content["hardware"], [run for runs in by_case.values() for run in runs]
