"""What to try after a run that failed, from what happened in it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ..preconditioning.factors import pardiso
from ..results.result import Setup, Status, Step
from .options import Options

_OUT_OF_PATIENCE = (Status.MAX_TIME, Status.MAX_ITERATIONS, Status.STEP_TOO_SMALL, Status.SINGULAR)
# Linear solves that take this many iterations on average need a better preconditioner.
_SLOW_SOLVE = 200
_RECENT = 10


def advice(
    status: Status, history: Sequence[Step], setups: Sequence[Setup], options: Options, products: int
) -> list[str]:
    """Beyond the status's own message."""
    return list(_advice(history, setups, options, products)) if status in _OUT_OF_PATIENCE else []


def _advice(
    history: Sequence[Step], setups: Sequence[Setup], options: Options, products: int
) -> Iterator[str]:
    choice, recent = options.preconditioner, history[-_RECENT:]
    # The first of each name, unless a later set-up succeeded.
    missing: dict[str, Setup] = {}
    for setup in setups:
        if setup.outcome in ("built", "reused", "refreshed"):
            missing.pop(setup.preconditioner, None)
        else:
            missing.setdefault(setup.preconditioner, setup)
    for setup in missing.values():
        yield f'The "{setup.preconditioner}" preconditioner was not available ({setup.detail}).'
        if setup.preconditioner == "direct" and setup.outcome == "refused" and not pardiso.is_installed():
            yield 'The "direct" extra factorises large matrices several times as fast, and in less memory.'
    if not missing and products > _SLOW_SOLVE * (len(history) + 1):
        if not (isinstance(choice, str) and choice == "auto"):
            yield 'The linear solves were slow. Try preconditioner="auto", which moves on to stronger kinds.'
        elif any(setup.preconditioner in ("direct", "gamg") for setup in setups):
            yield (
                "The linear solves were slow. Pass your own preconditioner, above all if the "
                "expression has inverses or matrix functions, which cannot be assembled."
            )
        else:
            yield 'The linear solves were slow. Try preconditioner="direct", or pass your own.'
    if not options.minimizes and 2 * sum(step.direction != "newton" for step in recent) > len(recent):
        yield (
            "Most of the last steps were not Newton's. Start nearer to a zero, or solve an easier problem "
            "first and pass its result as x0."
        )
