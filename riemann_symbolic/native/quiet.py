"""Silences a dependency's warnings in one thread.

`warnings.catch_warnings` swaps the filters of the whole process. It silences other threads too, and two
that overlap can leave them swapped for good.
"""

from __future__ import annotations

import contextlib
import operator
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any


class _Silence(threading.local):
    covers: Callable[[type], bool] = frozenset[type]().__contains__


class _AsksTheThread(type):
    # Runs no Python code: a switch of threads could shift the filters while they are being searched.
    __subclasscheck__: Any = property(operator.attrgetter("silence.covers"))


class _Silenced(Warning, metaclass=_AsksTheThread):
    """The base of every warning in a silenced thread, and of none in the others."""

    silence = _Silence()


_FILTER = ("ignore", None, _Silenced, None, 0)


@contextlib.contextmanager
def warnings_ignored() -> Iterator[None]:
    if getattr(sys.flags, "context_aware_warnings", False):
        # Then each thread has its own filters.
        with warnings.catch_warnings(action="ignore"):
            yield
        return
    filters: Any = warnings.filters
    silence, before = _Silenced.silence, _Silenced.silence.covers
    silence.covers = callable
    filters.insert(0, _FILTER)
    try:
        yield
    finally:
        silence.covers = before
        # Someone may have reset the filters.
        with contextlib.suppress(ValueError):
            filters.remove(_FILTER)
