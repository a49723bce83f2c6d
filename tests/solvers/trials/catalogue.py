"""Every family by name, with the trials that a seed gives it."""

import re
from functools import partial

import numpy as np
from solvers import families
from solvers.trials import congruent, constrained, flat, rigid
from solvers.trials.trial import Finding, Trial

# These may end in an honest failure. Those of `families` must all be solved.
HARD = {
    family.__name__: (family, changes)
    for module in (flat, congruent, rigid, constrained)
    for family, changes in module.FAMILIES.items()
}
NAMES = [*HARD, *families.FAMILIES]


def hard_trial(name, seed, change):
    """A family draws its problem before the change, so that all changes of a seed share it."""
    return HARD[name][0](np.random.default_rng([seed, *name.encode()]), change)


def easy_trial(case, start, change):
    def judge(point):
        return Finding(case.error(change.back(point)))

    start = None if start is None else change.forth(start)
    return Trial(case.problem, change.data, start, judge, case.solver, change.name)


def trials(name, seed):
    """By the kind of change, functions that make the trials."""
    if name in HARD:
        return {change: partial(hard_trial, name, seed, change) for change in HARD[name][1]}
    case, start, changes = families.draw(name, seed)
    kinds = (re.sub(r"[(),']| (times|by) \S+$", "", change.name) for change in changes)
    return {
        kind: partial(easy_trial, case, start, change) for kind, change in zip(kinds, changes, strict=True)
    }
