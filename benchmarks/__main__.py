"""Run this library and its peers side by side, and judge the performance targets."""

import argparse
import sys
from fnmatch import fnmatch
from functools import partial

from benchmarks import chart, report, runner, suite, tuning
from benchmarks.targets import Judge


def command_line():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="small sizes, fewer contenders: a check of the suite itself")
    add("--only", nargs="+", default=["*"], metavar="PATTERN", help="cases, by glob or part of the name")
    add("--solvers", nargs="+", default=["*"], metavar="PATTERN", help="contenders, by glob: ours, 'ours*'")
    add(
        "--repeats", type=int, metavar="N", help="runs of a short measurement (default: 5, or 1 with --quick)"
    )
    add("--time-limit", type=float, metavar="S", help="seconds per run (default: 60, or 3 with --quick)")
    add("--tune", action="store_true", help="search for the peers' best settings, and store them")
    add("--chart", metavar="FILE", help="draw the speed over the peers, as SVG or PNG")
    add(
        "--saved",
        nargs="+",
        metavar="FILE",
        help="measure nothing, and report these results; later cases win",
    )
    add("--list", action="store_true", help="show the cases and their contenders, and stop")
    return parser


def select(cases, options):
    for case in cases:
        if any(fnmatch(case.name, f"*{pattern}*") for pattern in options.only):
            solvers = [name for name in case.solvers if any(fnmatch(name, p) for p in options.solvers)]
            if solvers:
                yield case, solvers


def measure_case(case, solvers, options):
    repeats = options.repeats or (1 if options.quick else 5)
    measure = partial(runner.measure, quick=options.quick, repeats=repeats)
    ceiling = options.time_limit or (3 if options.quick else 60)
    measurements = []
    for solver in solvers:
        limit = runner.time_limit(case, solver, measurements, ceiling)
        if options.tune:
            run = tuning.tune(case, solver, measure, limit)
        else:
            run = measure(case, solver, tuning.best_settings(case, solver), limit=limit)
        print(f"{case.name:28} {solver:14} {report.outcome(run)}  {run.note}", file=sys.stderr)
        measurements.append(run)
    return measurements


def measure_all(selection, options):
    _, hardware, errors = runner.run_module("benchmarks.hardware", timeout=runner.PREPARATION)
    if hardware is None:
        sys.exit(errors)
    measurements = []
    try:
        for case, solvers in selection:
            if case.available:
                measurements += measure_case(case, solvers, options)
            else:
                print(f"{case.name:28} skipped: {case.file} is absent", file=sys.stderr)
    except KeyboardInterrupt:
        print("Interrupted: reporting the finished cases.", file=sys.stderr)
    return hardware, measurements


def main():
    parser = command_line()
    options = parser.parse_args()
    cases = list(suite.cases(options.quick))
    selection = list(select(cases, options))
    if not selection:
        parser.error("nothing matches; --list shows the cases and their contenders")
    if options.list:
        for case, solvers in selection:
            print(f"{case.name:28} {' '.join(solvers)}")
        return

    hardware, measurements = report.load(options.saved) if options.saved else measure_all(selection, options)
    judge = Judge(cases, measurements, hardware["bandwidth"])
    verdicts = judge.verdicts()
    print(report.markdown(hardware, measurements, verdicts))
    if not options.saved:
        print(f"Saved {report.save(vars(options), hardware, measurements, verdicts)}", file=sys.stderr)
    if options.chart:
        chart.draw(judge, options.chart)


if __name__ == "__main__":
    main()
