"""What a run leaves to one that starts from its result.

It is kept beside the result and not in it, so a result is saved, copied and pickled as it always was.
"""

from __future__ import annotations

import threading
import weakref
import zlib
from dataclasses import dataclass

import numpy as np

from ..preconditioning.warm_start import WarmStart
from ..results.result import Result
from .options import Options
from .state import State

# A preconditioner can be far larger than a result, so only this many of the latest results keep one.
_KEPT = 2


@dataclass
class _Remembered:
    # Weak, so that a result does not keep its model's data alive.
    program: weakref.ref[object]
    binding: weakref.ref[object]
    shapes: list[tuple[int, int]]
    # Of the point, if it is a minimum.
    checksum: int | None
    warm_start: WarmStart | None


_remembered: weakref.WeakKeyDictionary[Result, _Remembered] = weakref.WeakKeyDictionary()
_latest: list[weakref.ref[Result]] = []
_lock = threading.Lock()


def resume(state: State, start: object, options: Options) -> None:
    """Tells a run that has not begun what is known of its start."""
    # What ranks still hold of an earlier run depends on each one's garbage collector.
    if not isinstance(start, Result) or state.layout.span.is_split:
        return
    with _lock:
        if (known := _remembered.get(start)) is None:
            return
        warm_start = known.warm_start
        _keep(start)
    if known.program() is not state.binding.program or known.shapes != state.layout.shapes:
        return
    state.inherited = warm_start
    if options.minimizes and known.binding() is state.binding:
        state.starts_at_minimum = known.checksum == _checksum(start)


def leave_for_later(state: State, result: Result, options: Options) -> None:
    if state.layout.span.is_split:
        return
    warm_start = state.inherited if state.preconditioning is None else state.preconditioning.warm_start()
    state.preconditioning = None
    known = _Remembered(
        weakref.ref(state.binding.program),
        weakref.ref(state.binding),
        state.layout.shapes,
        _checksum(result) if options.minimizes and result.success else None,
        warm_start,
    )
    with _lock:
        _remembered[result] = known
        _keep(result)


def _keep(result: Result) -> None:
    if _remembered[result].warm_start is None:
        return
    others = [other for reference in _latest if (other := reference()) is not None and other is not result]
    while len(others) >= _KEPT:
        _remembered[others.pop(0)].warm_start = None
    _latest[:] = map(weakref.ref, [*others, result])


def _checksum(result: Result) -> int:
    """The user may have written to the point."""
    blocks = result.x.values() if isinstance(result.x, dict) else [result.x]
    return hash(tuple(zlib.crc32(np.ascontiguousarray(block).data) for block in blocks))
