"""Switches each special path of the solvers off in turn, and prints what that costs."""

import argparse
import dataclasses
import re
import sys
from collections import defaultdict
from statistics import geometric_mean
from unittest import mock

from benchmarks.markdown import table
from benchmarks.workloads import measure, workloads
from riemann_symbolic.solvers import tuning

PATHS = [field.name for field in dataclasses.fields(tuning.Paths)]


class Witness:
    """Stands in for `tuning.paths`. A run that never reads a switch does not depend on it."""

    def __init__(self):
        self.read = set()

    def __getattr__(self, name):
        self.read.add(name)
        return True


def fastest(solves, budget):
    """A first run may compile, so a short one never stands alone."""
    efforts = [measure(solves), measure(solves)] if budget else [measure(solves)]
    while sum(effort.seconds for effort in efforts) < budget:
        efforts.append(measure(solves))
    return min(efforts, key=lambda effort: effort.seconds)


def ablate(solves, paths, budget):
    """The default's effort, and that without each of the paths that it takes."""
    with mock.patch.object(tuning, "paths", Witness()) as witness:
        measure(solves)
    taken, without = [path for path in paths if path in witness.read], {}
    for path in taken:
        with tuning.without(path):
            without[path] = fastest(solves, budget)
    return fastest(solves, budget) if taken else None, without


def summary(pairs):
    """Of the default's efforts and those without a path. The ratios are over cases that both solve."""
    both = [(on, off) for on, off in pairs if on.is_solved and off.is_solved]
    ratios = [(off.products / on.products, off.seconds / on.seconds) for on, off in both]
    means = [f"{geometric_mean(column):.2f}" for column in zip(*ratios, strict=True)] or ["–", "–"]
    return len(pairs), sum(on.is_solved for on, _ in pairs), sum(off.is_solved for _, off in pairs), *means


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ablation", description=__doc__)
    parser.add_argument("--paths", nargs="+", choices=PATHS, default=PATHS, metavar="PATH")
    parser.add_argument("--only", default="", help="a regular expression for the names of cases")
    parser.add_argument("--quick", action="store_true", help="the benchmarks' small sizes")
    parser.add_argument(
        "--budget", type=float, default=0.1, help="seconds to repeat a run for; 0 runs it once"
    )
    options, found = parser.parse_args(arguments), defaultdict(lambda: defaultdict(list))
    for family, name, prepare in workloads(options.quick):
        if re.search(options.only, name):
            default, without = ablate(prepare(), options.paths, options.budget)
            for path, effort in without.items():
                found[path][family].append((default, effort))
                print(name, path, *summary([(default, effort)])[1:], file=sys.stderr, flush=True)
    rows = [
        [path, family, *summary(pairs)] for path in options.paths for family, pairs in found[path].items()
    ]
    header = ["path", "family", "cases", "solved", "solved without", "products", "time"]
    print(table("Without a path, relative to the default", header, rows))
    if unused := [path for path in options.paths if not found[path]]:
        print("Never taken:", ", ".join(unused))


if __name__ == "__main__":
    main()
