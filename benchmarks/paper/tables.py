"""Success rates, iterations and evaluations, as Markdown."""

from collections import Counter, defaultdict
from statistics import median

from benchmarks.markdown import duration, number, table
from benchmarks.paper.runs import METHODS


def grouped(records, *labels):
    groups = defaultdict(list)
    for record in records:
        groups[tuple(record[label] for label in labels)].append(record)
    return groups


def having(outcome, records):
    return [record for record in records if record["outcome"] == outcome]


def median_solved(records, quantity):
    values = [record[quantity] for record in having("solved", records)]
    return median(values) if values else None


def totals(title, records):
    rows = []
    for (method, retraction), runs in grouped(records, "method", "retraction").items():
        solved, seconds = len(having("solved", runs)), median_solved(runs, "seconds")
        failures = Counter(run["status"].lower() for run in having("failed", runs))
        rows.append(
            [
                METHODS[method],
                retraction,
                f"{solved}/{len(runs)} ({solved / len(runs):.0%})",
                ", ".join(f"{count} {status}" for status, count in failures.most_common()) or 0,
                len(having("cut", runs)),
                number(median_solved(runs, "iterations")),
                number(median_solved(runs, "evaluations")),
                duration(seconds) if seconds else "–",
            ]
        )
    header = ["method", "retraction", "solved", "failed", "out of time", "iterations", "evaluations", "time"]
    return table(f"{title}: totals, and medians of the solved runs", header, rows)


def cell(runs):
    solved, cut = len(having("solved", runs)), len(having("cut", runs))
    counts = "/".join(number(median_solved(runs, quantity)) for quantity in ("iterations", "evaluations"))
    return f"{solved} of {len(runs)}" + f" ({counts})" * bool(solved) + f", {cut} out of time" * bool(cut)


def breakdown(title, records, label):
    header = ["method", "retraction", *(f"{label} {value:g}" for (value,) in grouped(records, label))]
    rows = [
        [METHODS[method], retraction, *map(cell, grouped(runs, label).values())]
        for (method, retraction), runs in grouped(records, "method", "retraction").items()
    ]
    return table(f"{title}: runs solved (median iterations/evaluations), by {label}", header, rows)
