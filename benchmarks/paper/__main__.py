"""Rerun the paper's four experiments with its Algorithms 1 to 3 and this library's default."""

import argparse
import sys

from benchmarks import RESULTS
from benchmarks.paper import plots, runs, tables
from benchmarks.paper.experiments import EXPERIMENTS, SVD_SHAPES


def command_line():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="small sizes and two starts, kept apart from the full results")
    add("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS), help="experiments")
    add("--methods", nargs="+", choices=runs.METHODS, default=list(runs.METHODS), help="in the paper's order")
    add("--sizes", nargs="+", type=int, metavar="N", help=f"n; for svd, m out of {list(SVD_SHAPES)}")
    add("--time-limit", type=float, metavar="S", help="CPU seconds per run (default: 10, or 1 with --quick)")
    add("--fresh", action="store_true", help="discard the stored results instead of resuming")
    return parser


def sizes_of(name, options):
    experiment = EXPERIMENTS[name]
    sizes = options.sizes or (experiment.quick_sizes if options.quick else experiment.sizes)
    return [size for size in sizes if name != "svd" or size in SVD_SHAPES]


def present(title, records, label, folder):
    print(tables.totals(title, records))
    print(tables.breakdown(title, records, label))
    plots.profiles(title, records, folder / f"{title}-profiles.png")
    plots.success_rates(title, records, label, folder / f"{title}-success.png")


def main():
    options = command_line().parse_args()
    folder = RESULTS / ("paper-quick" if options.quick else "paper")
    folder.mkdir(parents=True, exist_ok=True)
    if options.fresh:
        (folder / "runs.jsonl").unlink(missing_ok=True)
    journal = runs.Journal(folder / "runs.jsonl")
    starts, time_limit = (2, 1) if options.quick else (10, 10)
    time_limit = options.time_limit or time_limit

    for name in options.only:
        experiment, records = EXPERIMENTS[name], []
        for size in sizes_of(name, options):
            print(f"{name}, size {size}", file=sys.stderr)
            records += runs.run_size(name, experiment, size, options.methods, starts, time_limit, journal)
        for labels, part in tables.grouped(records, *experiment.panels).items():
            present("-".join([name, *labels]), part, experiment.breakdown, folder)
    print(f"Results and plots are in {folder}", file=sys.stderr)


if __name__ == "__main__":
    main()
