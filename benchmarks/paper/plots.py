"""Performance profiles and success rates, as PNG files."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.runs import METHODS
from benchmarks.paper.tables import grouped, having

# Curves often coincide, so each has its own dashes and marker as well as its colour.
STYLES = [("-", "o"), ("--", "s"), ("-.", "^"), (":", "x")]


def panels(title, count, rows=1):
    figure = Figure(figsize=(max(3.4 * count, 6), 3.2 * rows + 0.4), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(rows, count, sharey=True, squeeze=False)
    axes[0, 0].set_ylim(-3, 103)
    return figure, axes


def curves(records, label):
    """The name, runs and style of one curve for each value of a label."""
    groups = grouped(records, label).items()
    return [
        (METHODS.get(name, name), runs, style) for ((name,), runs), style in zip(groups, STYLES, strict=False)
    ]


def profile(axes, records, label):
    """The Dolan-Moré profile of run time: the share of problems solved within a factor of the fastest."""
    lines = curves(records, label)
    # Every curve lists the same problems in the same order.
    times = np.array(
        [[run["seconds"] if run["outcome"] == "solved" else np.inf for run in runs] for _, runs, _ in lines]
    )
    best = times.min(axis=0)
    ratios = times / np.where(np.isfinite(best), best, 1)
    factors = np.unique([1, *ratios[np.isfinite(ratios)]])
    factors = np.append(factors, 1.2 * factors[-1])
    for (name, _, (dashes, _)), row in zip(lines, ratios, strict=True):
        shares = 100 * np.searchsorted(np.sort(row), factors, side="right") / row.size
        axes.step(np.log2(factors), shares, dashes, where="post", label=name)
    axes.set_xlabel("log₂ of the time over the fastest")


def profiles(title, records, path):
    """Methods compared under each retraction, and retractions under each method."""
    comparisons = [("retraction", "method"), ("method", "retraction")]
    count = max(len(grouped(records, held)) for held, _ in comparisons)
    figure, grid = panels(f"{title}: performance profiles", count, rows=2)
    for row, (held, compared) in zip(grid, comparisons, strict=True):
        groups = curves(records, held)
        for axes, (name, runs, _) in zip(row, groups, strict=False):
            profile(axes, runs, compared)
            axes.set_title(name)
        for unused in row[len(groups) :]:
            unused.remove()
        row[0].set_ylabel("problems solved (%)")
        row[0].legend()
    figure.savefig(path, dpi=130)


def success_rates(title, records, label, path):
    groups = curves(records, "retraction")
    figure, (row,) = panels(f"{title}: success rates", len(groups))
    for axes, (retraction, runs, _) in zip(row, groups, strict=True):
        for method, own, (dashes, marker) in curves(runs, "method"):
            split = grouped(own, label)
            rates = [100 * len(having("solved", part)) / len(part) for part in split.values()]
            axes.plot([f"{value:g}" for (value,) in split], rates, dashes + marker, label=method)
        axes.set(title=retraction, xlabel=label)
        axes.tick_params("x", labelrotation=45)
    row[0].set_ylabel("solved within the time limit (%)")
    row[0].legend()
    figure.savefig(path, dpi=130)
