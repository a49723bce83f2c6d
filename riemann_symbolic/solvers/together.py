"""A run on several ranks: they agree on its options, and hear together what the user's functions do."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..distributed.communicator import Communicator
from ..distributed.spread import Spread
from ..errors import DataError
from ..preconditioning.control import Choice
from ..preconditioning.kinds.petsc import has_petsc
from ..results.result import Iterate, Result
from ..results.spread import SpreadResult
from ..runtime.instance import Instance
from ..runtime.spread.coverage import refuse
from ..runtime.spread.data import require_same
from ..runtime.variables import Ambient, Seed
from .options import Callback, Options

# Each rank may have its own.
_PRIVATE = ("callback", "progress")


def solve_together(
    solve: Callable[[Instance, Ambient, Options], Result], instance: Instance, x0: Ambient, options: Options
) -> Result:
    ranks, variables = instance.binding.ranks, instance.variables
    assert isinstance(ranks, Communicator)
    pairs = zip(variables.names, variables.factors, strict=True)
    spans = {name: span for name, manifold in pairs if isinstance(span := manifold.span, Spread)}
    with ranks.collective():
        require_same(ranks, ranks.call(_facts, x0, options))
        _require_covered(options, ranks)
        options = dataclasses.replace(
            options,
            seed=ranks.gather(np.random.SeedSequence().entropy)[0]
            if options.seed is x0 is None
            else options.seed,
            progress=bool(ranks.sum(options.progress)) and ranks.rank == 0,
            callback=_heard_by_all(options.callback, ranks)
            if ranks.sum(options.callback is not None)
            else None,
            preconditioner=ranks.call(_guarded, options.preconditioner, instance),
        )
        result = solve(instance, x0.moved(spans) if isinstance(x0, SpreadResult) else x0, options)
        return SpreadResult.of(result, ranks, spans)


def _facts(x0: Ambient, options: Options) -> dict[str, Any]:
    facts: dict[str, Any] = {
        "{ranks} have different kinds of start": (x0 is None, isinstance(x0, SpreadResult))
    }
    for name, value in vars(options).items():
        if name == "seed":
            value = _state(value)
        elif callable(value) or hasattr(value, "shape"):
            value = value.item() if isinstance(value, np.generic) else hasattr(value, "shape")
        if name not in _PRIVATE:
            facts[f"the option {name} differs between {{ranks}}; give all ranks the same"] = value
    return facts


def _state(seed: Seed) -> str | None:
    return None if seed is None else repr(np.random.default_rng(seed).bit_generator.state)


def _require_covered(options: Options, ranks: Communicator) -> None:
    if callable(options.linear_solver):
        refuse("a function as linear_solver, since it would not sum over the ranks")
    if options.linear_solver == "sylvester":
        refuse('linear_solver="sylvester"')
    name = options.preconditioner if isinstance(options.preconditioner, str) else None
    if name == "block-jacobi":
        refuse('preconditioner="block-jacobi"')
    if name == "gamg" and not has_petsc(ranks):
        raise DataError('preconditioner="gamg" needs petsc4py on every rank; install it, or use "amg"')


def _heard_by_all(callback: Callback | None, ranks: Communicator) -> Callback:
    def stops(iterate: Iterate) -> bool:
        try:
            answer = callback and callback(iterate)
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    return lambda iterate: bool(ranks.sum(ranks.call(stops, iterate)))


def _guarded(given: Choice, instance: Instance) -> Choice:
    """The user's own preconditioner, which works on this rank's rows."""
    ranks, layout = instance.binding.ranks, instance.binding.layout
    if given is None or isinstance(given, str):
        return given
    if not hasattr(given, "shape"):
        if not callable(given):
            raise TypeError(f"preconditioner must be a name, None or a function, not {type(given).__name__}")
        return functools.wraps(given)(lambda *arguments: ranks.call(given, *arguments))
    if not all(manifold.span.is_split for manifold in instance.variables.factors):
        refuse("a matrix as the preconditioner of a variable that is not split; give a function")
    operator = aslinearoperator(given)
    sizes = {layout.size, layout.shapes[0][0]} if len(layout.shapes) == 1 else {layout.size}
    if operator.shape not in {(size, size) for size in sizes}:
        raise DataError(f"the preconditioner has shape {operator.shape}, but this rank has {min(sizes)} rows")
    return _Guarded(operator, ranks.call)


class _Guarded(LinearOperator):
    def __init__(self, operator: LinearOperator, call: Callable[..., Any]) -> None:
        super().__init__(operator.dtype, operator.shape)
        self._operator, self._call = operator, call

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return self._call(lambda: self._operator @ block if block.size else block)

    _matvec = _matmat = __matmul__
