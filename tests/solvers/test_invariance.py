"""A random problem has the same verdict and the same answer in any units and any order of its rows.

RIEMANN_SYMBOLIC_SOLVES sets the number of problems, which the families share. Each is solved as drawn and
once for each of its changes. The harder families of `trials` may fail, but never succeed at a wrong point.
"""

import os

import pytest
from solvers.families import FAMILIES, draw, relative
from solvers.trials.catalogue import HARD, trials
from solvers.trials.names import ALPHABETS
from solvers.trials.trial import Verdict, verdict

COUNT = int(os.environ.get("RIEMANN_SYMBOLIC_SOLVES", 3 * len(FAMILIES)))
# The default tolerance is 1e-10, of a matrix that a shift makes up to 1e4 times as large.
ERROR, DIFFERENCE = 1e-8, 1e-6


def faults(family, seed):
    (case, start, changes), first = draw(family, seed), None
    for change in changes:
        model = case.problem.bind(**change.data)
        result = case.solver(
            model, None if start is None else change.forth(start), seed=seed, max_iterations=400
        )
        point, label = change.back(result.x), f"{family} {seed}, {change.name}, {result.nit} steps"
        if not result.success:
            yield f"{label}: {result.status.name}"
        elif not (error := case.error(point)) < ERROR:
            yield f"{label}: a false success, with an error of {error:.0e}"
        elif case.essence is not None:
            first = case.essence(point) if first is None else first
            if not (difference := relative(case.essence(point), first)) < DIFFERENCE:
                yield f"{label}: another point, by {difference:.0e}"


@pytest.mark.parametrize("family", FAMILIES)
def test_the_answer_survives_every_change(family):
    seeds = range(list(FAMILIES).index(family), COUNT, len(FAMILIES))
    assert [fault for seed in seeds for fault in faults(family, seed)] == []


@pytest.mark.parametrize("family", HARD)
def test_no_success_is_false(family):
    # Each alphabet compiles anew, so the families take turns.
    spared = list(ALPHABETS)[list(HARD).index(family) % len(ALPHABETS)]
    false = []
    for seed in range(max(1, COUNT // len(FAMILIES))):
        for change, make in trials(family, seed).items():
            if change != spared:
                trial = make()
                result = trial.solve(seed)
                if verdict(result.success, finding := trial.examine(result.x)) is Verdict.FALSE_SUCCESS:
                    false.append(f"seed {seed}, {change} ({trial.note}): {finding}")
    assert false == []
