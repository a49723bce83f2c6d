"""Solves random problems, and counts how often the status tells the truth."""

import argparse
import itertools
import sys
import time
from collections import Counter, defaultdict

from solvers.trials.catalogue import HARD, NAMES, trials
from solvers.trials.trial import RIGHT, Verdict, verdict
from threadpoolctl import threadpool_limits

COLUMNS = dict(zip(Verdict, ("right", "FALSE", "FAILED-RIGHT", "honest"), strict=True))


def seed_range(text):
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def arguments():
    parser = argparse.ArgumentParser(prog="PYTHONPATH=tests python -m solvers.trials", description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=5000, help="the most solves (default: 5000)")
    parser.add_argument("--family", nargs="+", choices=[*NAMES, "hard", "easy"], default=NAMES)
    parser.add_argument("--change", nargs="+", default=[""], help="the beginnings of their names")
    parser.add_argument("--skip", nargs="+", default=[], help="changes to leave out, likewise")
    parser.add_argument("--seeds", type=seed_range, default=range(10**9), help="such as 7 or 0-19")
    parser.add_argument("--max-iterations", type=int, default=400)
    parser.add_argument("--verbose", action="store_true", help="print every run, with its message")
    parser.add_argument("--report", action="store_true", help="and with its steps and report")
    return parser.parse_args()


def chosen(options):
    names = [name for name in NAMES if {name, "hard" if name in HARD else "easy"} & set(options.family)]
    for seed in options.seeds:
        batch = [
            (name, seed, change, make)
            for name in names
            for change, make in trials(name, seed).items()
            if change.startswith(tuple(options.change)) and not change.startswith(tuple(options.skip))
        ]
        if not batch:
            sys.exit("these families have no such change")
        yield from batch


def print_table(title, counts):
    print(f"\n{title:34}" + "".join(f"{column:>13}" for column in COLUMNS.values()))
    for label, row in counts.items():
        print(f"{label:34}" + "".join(f"{row[kind] or '.':>13}" for kind in COLUMNS))


def main():
    options, began = arguments(), time.process_time()
    tables = {title: defaultdict(Counter) for title in ("family and change", "family", "change", "")}
    unsolved = raised = 0
    for name, seed, change, make in itertools.islice(chosen(options), options.count):
        trial, where = make(), f"--family {name} --seeds {seed} --change '{change}'"
        try:
            result = trial.solve(seed, options.max_iterations)
        except Exception as error:
            if options.report:
                raise
            raised += 1
            print(f"RAISED {where}: {error!r:.200} ({trial.note})", flush=True)
            continue
        finding = trial.examine(result.x)
        kind = verdict(result.success, finding)
        is_unsolved = name not in HARD and not (result.success and finding.error < RIGHT)
        unsolved += is_unsolved
        labels = f"{name}, {change}", name, change if name in HARD else "(easy families)", "all"
        for table, label in zip(tables.values(), labels, strict=True):
            table[label][kind] += 1
        is_fault = is_unsolved or kind in (Verdict.FALSE_SUCCESS, Verdict.FAILURE_AT_ANSWER)
        if is_fault or options.verbose or options.report:
            print(
                f"{'UNSOLVED, ' * is_unsolved}{kind.value} {where}: {result.status.name}, "
                f"{result.nit} steps, error {finding.error:.0e}{' at a saddle' * bool(finding.is_saddle)}, "
                f"floor {finding.floor:.0e} ({trial.note})",
                flush=True,
            )
        if options.report:
            print(*result.history, result.report(), sep="\n")
        elif options.verbose:
            print(f"    {result.message}")
    for title, table in tables.items():
        if title == "family and change":
            # Rows without any failure would only hide the others.
            table = {label: row for label, row in table.items() if set(row) != {Verdict.RIGHT_SUCCESS}}
        print_table(title, table)
    seconds = time.process_time() - began
    print(f"\n{unsolved} easy runs unsolved, {raised} exceptions, {seconds:.0f} processor seconds")
    sys.exit(bool(unsolved or raised or tables[""]["all"][Verdict.FALSE_SUCCESS]))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
