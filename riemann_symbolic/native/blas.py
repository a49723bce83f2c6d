"""Keeps BLAS's threads from competing with the kernels', and with each other.

Idle BLAS threads spin. NumPy's and SciPy's wheels each bring their own pool, and calls that alternate
between the two were measured to take ten times as long.
"""

from __future__ import annotations

import contextlib
import os
import threading
from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import Any

_lock = threading.Lock()
_holders: Counter[str] = Counter()
_original: dict[str, int] = {}


def _unlock_after_fork() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_after_fork)


@cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextlib.contextmanager
def limited_blas(keep_numpy_threads: bool) -> Iterator[None]:
    """One thread for every BLAS, or for all but NumPy's. The last user restores what it found."""
    libraries = _libraries()
    if keep_numpy_threads:
        is_bundled = any("numpy" in library.filepath for library in libraries)
        libraries = [library for library in libraries if is_bundled and "numpy" not in library.filepath]
    with _lock:
        for library in libraries:
            if not _holders[library.filepath]:
                _original[library.filepath] = library.num_threads
                library.set_num_threads(1)
            _holders[library.filepath] += 1
    try:
        yield
    finally:
        with _lock:
            for library in libraries:
                _holders[library.filepath] -= 1
                if not _holders[library.filepath]:
                    library.set_num_threads(_original[library.filepath])
