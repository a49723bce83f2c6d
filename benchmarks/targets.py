"""The performance targets, judged from the measurements."""

import math
from dataclasses import dataclass
from itertools import pairwise
from statistics import geometric_mean

from benchmarks.suite import DEFAULT, OURS, PLAIN, TOOLBOX

# Passes over a vector that cannot be avoided. A projection needs a finished sum, so a product takes two
# sweeps: v and one more vector for the sum; then v, x and the result. Conjugate gradients take three: d, x
# and q; then q, x and r (read and written); then r, with d and the solution (both read and written).
PRODUCT_PASSES, ITERATION_PASSES = 5, 12
# Growth counts as linear up to this factor beyond the growth of n: caches help the smaller problem more.
LINEAR = 1.5


@dataclass
class Figure:
    value: float  # NaN if a run that it needs did not solve its problem
    bound: bool = False  # a rival was cut off, so the true value is larger


@dataclass
class Verdict:
    what: str
    where: str
    figure: Figure
    target: float
    at_least: bool = True
    unit: str = "×"

    @property
    def outcome(self):
        value = self.figure.value
        if value >= self.target if self.at_least else value <= self.target:
            return "met"
        return "undecided" if self.figure.bound else "missed"


def seconds(run):
    return run.seconds if run.solved else math.nan


def speedup(ours, others):
    """How many times as fast as the best of the others; None if none of them gave a time or a bound."""
    others = [run for run in others if not run.fault]
    if ours is None or not others:
        return None
    best = min(others, key=lambda run: run.seconds)
    return Figure(best.seconds / seconds(ours), best.cut and ours.solved)


def bytes_moved(run, passes):
    """CSR data with 4-byte indices, once, and the passes over vectors."""
    return 12 * run.stored + 4 * run.rows + 8 * passes * run.rows * run.columns


def peak_memory(run):
    return run.memory if run.solved and run.memory else math.nan


def memory_per_entry(run):
    is_counted = run.solved and run.memory and "direct" not in run.note
    return run.memory / (run.stored + run.rows * run.columns) if is_counted else 0.0


def seconds_per_product(run):
    return seconds(run) / (run.products or math.nan)


class Judge:
    """Gives a verdict on each target for which there are measurements."""

    def __init__(self, cases, measurements, bandwidth):
        self.cases, self.bandwidth = cases, bandwidth
        self.runs = {(run.case, run.solver): run for run in measurements}

    def tagged(self, tag, solver=OURS):
        keys = [(case.name, solver) for case in self.cases if case.has(tag)]
        return [self.runs[key] for key in keys if key in self.runs]

    def speedups(self, wanted, against):
        figures = {}
        for case in filter(wanted, self.cases):
            others = [self.runs[case.name, name] for name in against(case) if (case.name, name) in self.runs]
            figures[case.name] = speedup(self.runs.get((case.name, OURS)), others)
        return {name: figure for name, figure in figures.items() if figure}

    def over_toolbox(self, tag=None):
        return self.speedups(lambda case: case.has(tag) if tag else case.task == "solve", lambda _: [TOOLBOX])

    def over_rivals(self, tag):
        return self.speedups(lambda case: case.has(tag), lambda case: case.rivals)

    def verdicts(self):
        groups = self.against_peers, self.against_bandwidth, self.growth, self.absolute, self.systems
        return [verdict for group in groups for verdict in group()]

    def against_peers(self):
        yield from mean("speed over Pymanopt", self.over_toolbox(), 15)
        yield from worst("speed over Pymanopt", self.over_toolbox(), 1)
        yield from mean("eigenpairs: speed over the best eigensolver", self.over_rivals("pairs"), 1.5)
        yield from worst("eigenpairs: speed over the best eigensolver", self.over_rivals("pairs"), 0.7)
        yield from worst("singular triplets: speed over svds", self.over_rivals("triplets"), 0.7)
        yield from worst("an operator's eigenpairs: speed over eigsh", self.over_rivals("operator"), 1)
        for start in ("random", "constant"):
            steps = self.speedups(lambda case: case.has("continuation"), lambda _, s=start: [f"cold-{s}"])
            yield from worst(f"continuation: speed over a cold solve from a {start} start", steps, 3)
        yield from worst("Lovász number: speed over SCS", self.over_rivals("lovasz"), 5)
        yield from worst("obstacle: speed over L-BFGS-B and trust-constr", self.over_rivals("obstacle"), 5)
        yield from worst("non-gradient field: speed over newton_krylov", self.over_rivals("field"), 5)
        yield from worst("product: speed over the best of NumPy and JAX", self.over_rivals("product"), 3)
        yield from worst("product: speed over Pymanopt", self.over_toolbox("vector"), 4)
        yield from worst("second process: speed over the bare imports", self.over_rivals("restart"), 1 / 2)
        choices = self.speedups(lambda case: case.fixed, lambda case: case.fixed + case.own[1:])
        yield from worst('preconditioner "auto": speed over the best fixed choice', choices, 1 / 2)

    def against_bandwidth(self):
        for what, runs, passes in [
            ("product", self.tagged("product"), PRODUCT_PASSES),
            ("Krylov iteration", self.tagged("iteration", PLAIN), ITERATION_PASSES),
        ]:
            for run in runs:
                share = (
                    100
                    * bytes_moved(run, passes)
                    / (run.bandwidth or self.bandwidth)
                    / seconds_per_product(run)
                )
                target = 70 if run.columns == 1 else 65
                yield Verdict(
                    f"{what}: share of the triad's bandwidth", run.case, Figure(share), target, unit="%"
                )

    def growth(self):
        for what, runs, quantity in [
            ("time", self.tagged("growth"), seconds),
            ("time per product", self.tagged("scaling", PLAIN), seconds_per_product),
            ("memory", self.tagged("scaling", PLAIN), peak_memory),
        ]:
            if len(runs) == 2:
                small, large = runs
                figure = Figure(quantity(large) / quantity(small))
                yield Verdict(
                    f"growth of {what}", f"{small.case} to {large.case}", figure, 10 * LINEAR, False
                )

    def absolute(self):
        for run in self.tagged("first"):
            yield Verdict("first solve, empty cache", run.case, Figure(seconds(run)), 20, False, " s")
        for run in sorted(self.tagged("pairs"), key=memory_per_entry)[-1:]:
            what = "eigenpairs without factors: most memory per entry of the data and the answer"
            yield Verdict(what, run.case, Figure(memory_per_entry(run)), 400, False, " B")
        for run in self.tagged("completion"):
            # The mask and the values each store every entry. The allowance is 50 numbers per entry.
            per_entry = peak_memory(run) / (run.stored / 2 or math.nan)
            yield Verdict("completion: memory per entry", run.case, Figure(per_entry), 400, False, " B")

    def systems(self):
        if runs := self.tagged("system", DEFAULT):
            failed = [run.case for run in runs if not run.solved]
            where = f"all but {', '.join(failed)}" if failed else "all"
            figure = Figure(len(runs) - len(failed))
            yield Verdict("Newton systems: solved with default options", where, figure, len(runs), unit="")
        what = "Newton systems: speed over the best hand-written loop"
        yield from mean(what, self.over_rivals("system"), 1.5)
        yield from worst(what, self.over_rivals("system"), 1 / 2)
        families = {case.name: case.family for case in self.cases}
        for small, large in pairwise(self.tagged("planar")):
            if families[small.case] == families[large.case]:
                where, figure = f"{small.case} to {large.case}", Figure(seconds(large) / seconds(small))
                yield Verdict("Newton systems: growth of time in 2-D", where, figure, 10 * LINEAR, False)
        for run in self.tagged("exact", DEFAULT):
            yield Verdict(
                "completion to the default tolerance", run.case, Figure(seconds(run)), 13, False, " s"
            )


def mean(what, figures, target):
    if figures:
        values = [figure.value for figure in figures.values()]
        complete = not any(map(math.isnan, values))
        bound = complete and any(figure.bound for figure in figures.values())
        figure = Figure(geometric_mean(values) if complete else math.nan, bound)
        yield Verdict(what, f"geometric mean of {len(values)}", figure, target)


def worst(what, figures, target):
    """A verdict for every case short of the target or, if there is none, for the closest."""
    verdicts = [Verdict(what, name, figure, target) for name, figure in figures.items()]
    short = [verdict for verdict in verdicts if verdict.outcome != "met"]
    if verdicts and not short:
        closest = min(verdicts, key=lambda verdict: verdict.figure.value)
        if len(verdicts) > 1:
            closest.where = f"worst of {len(verdicts)}: {closest.where}"
        yield closest
    yield from short
