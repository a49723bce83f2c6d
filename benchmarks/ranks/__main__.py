"""Compare ranks with one process: their speed, their memory, and their products and messages."""

import argparse
import importlib.util
import json
import math
import os
import subprocess
import sys

from benchmarks import ROOT
from benchmarks.markdown import duration, number, table
from benchmarks.targets import Figure, Verdict

PARTS = ("speed", "memory", "counts")
LEAST_SPEED, MOST_MEMORY = 0.85, 0.35
RANKS = (1, 2, 4, 8)


def command_line():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ranks", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=PARTS, default=PARTS, help="parts")
    add("--side", type=int, default=159, help="of the grid, for speed and memory (default: 4.0e6 rows)")
    add(
        "--counts-side",
        type=int,
        default=40,
        metavar="SIDE",
        help="of the grid, for the counts (default: 40)",
    )
    add("--preconditioners", nargs="+", default=["none"], metavar="NAME", help="for speed and memory")
    add("--repeats", type=int, default=1, metavar="N", help="of the speed, of which the best counts")
    add("--time-limit", type=float, default=600, metavar="S", help="seconds per job")
    return parser


def job(ranks, threads, side, preconditioners, limit):
    """No ranks means a plain process, without rs.Rows."""
    names = [None if name == "none" else name for name in preconditioners]
    task = json.dumps({"side": side, "preconditioners": names, "uses_rows": bool(ranks)})
    launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
    print(f"{ranks or 'no'} ranks, side {side}: {' '.join(preconditioners)}", file=sys.stderr)
    with subprocess.Popen(
        [*launcher, sys.executable, "-m", "benchmarks.ranks.worker", task],
        cwd=ROOT,
        env=os.environ | {"NUMBA_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": str(threads)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
    ) as child:
        try:
            output = child.communicate(timeout=limit)[0]
        except subprocess.TimeoutExpired:
            # mpiexec ends its ranks.
            child.terminate()
            sys.exit(f"no answer after {limit:.0f} s")
    if child.returncode:
        sys.exit(f"the job ended with code {child.returncode}")
    return dict(zip(preconditioners, json.loads(output.splitlines()[-1]).values(), strict=True))


def solved(record, quantity):
    return record.get(quantity, 0) if record["solved"] else math.nan


def comparisons(options):
    """Rows of a table: a verdict, and the two figures behind it."""

    def run(ranks, threads):
        return job(ranks, threads, options.side, options.preconditioners, options.time_limit)

    repeats = options.repeats if "speed" in options.only else 1
    pairs = [(run(0, 2), run(2, 1) if "speed" in options.only else None) for _ in range(repeats)]
    four = run(4, 1) if "memory" in options.only else None
    for name in options.preconditioners:
        if "speed" in options.only:
            alone, two = (min(solved(pair[k][name], "seconds") for pair in pairs) for k in (0, 1))
            what = "two ranks of one thread: speed over one process of two"
            yield Verdict(what, name, Figure(alone / two), LEAST_SPEED), duration(alone), duration(two)
        if four:
            alone, each = (solved(records[name], "memory") for records in (pairs[0][0], four))
            verdict = Verdict(
                "four ranks: each one's share of the memory", name, Figure(each / alone), MOST_MEMORY, False
            )
            yield verdict, f"{number(alone / 1e6)} MB", f"{number(each / 1e6)} MB"


def counts(options):
    names = ["none", "jacobi", "amg", "direct", *["gamg"] * bool(importlib.util.find_spec("petsc4py"))]
    runs = [job(ranks, 1, options.counts_side, names, options.time_limit) for ranks in RANKS]
    rows = [
        [quantity, name, *(number(solved(records[name], quantity)) for records in runs)]
        for quantity in ("products", "reductions", "messages", "bytes")
        for name in names
    ]
    title = f"At n = {options.counts_side**3:,}: products, and the busiest rank's traffic per CG iteration"
    return table(title, ["", "preconditioner", *(f"{ranks} ranks" for ranks in RANKS)], rows)


def main():
    options = command_line().parse_args()
    if {"speed", "memory"} & set(options.only):
        rows = [
            [v.what, v.where, *figures, number(v.figure.value), v.target, v.outcome]
            for v, *figures in comparisons(options)
        ]
        header = ["what", "preconditioner", "one process", "ranks", "ratio", "target", ""]
        print(table(f"At n = {options.side**3:,}", header, rows))
    if "counts" in options.only:
        print(counts(options))


if __name__ == "__main__":
    main()
