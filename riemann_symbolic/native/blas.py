"""Keeps BLAS's threads from competing with the kernels', and with each other.

Idle BLAS threads spin. NumPy's and SciPy's wheels each bring their own pool, and calls that alternate
between the two were measured to take ten times as long.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import PurePath
from typing import Any


class _Pool:
    """The threads of one BLAS library, whose count holds for the whole process."""

    is_per_thread = False

    def __init__(self, read: Callable[[], int], write: Callable[[int], Any]) -> None:
        self.read, self.write = read, write

    def limit(self) -> int:
        """Gives what `restore` takes."""
        found = self.read()
        self.write(1)
        return found

    def restore(self, found: int) -> None:
        # Any other count was chosen by someone else in the meantime.
        if self.read() == 1:
            self.write(found)


class _OpenMpPool(_Pool):
    # Visual C++'s OpenMP has one count for all threads.
    is_per_thread = sys.platform != "win32"


class _MklPool(_Pool):
    """Its setter gives the thread's earlier count, or 0 if the thread followed the process's."""

    is_per_thread = True

    def limit(self) -> int:
        return self.write(1)


def _pool_of(library: Any) -> _Pool:
    """threadpoolctl's setters are avoided, since their scope differs between its releases.

    From 3.8, OpenBLAS's obeys only the first thread to call it, which would also lock the user out.
    """
    native = library.dynlib
    if library.internal_api == "mkl":
        return _MklPool(library.get_num_threads, native.MKL_Set_Num_Threads_Local)
    if library.internal_api == "openblas":
        if library.threading_layer == "openmp" and hasattr(native, "omp_set_num_threads"):
            return _OpenMpPool(native.omp_get_max_threads, native.omp_set_num_threads)
        for prefix, suffix in itertools.product(("", "scipy_"), ("", "64_", "_64")):
            names = [f"{prefix}openblas_{verb}_num_threads{suffix}" for verb in ("get", "set")]
            if all(hasattr(native, name) for name in names):
                return _Pool(*(getattr(native, name) for name in names))
    return _Pool(library.get_num_threads, library.set_num_threads)


def _is_in_numpy_wheel(path: str) -> bool:
    folders = PurePath(path).parent.parts
    return folders[-1:] == ("numpy.libs",) or folders[-2:] == ("numpy", ".dylibs")


@cache
def _pools() -> dict[str, _Pool]:
    # Only loaded libraries are found.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    return {library.filepath: _pool_of(library) for library in libraries}


@cache
def _paths_to_limit(keep_numpy_threads: bool) -> list[str]:
    if not keep_numpy_threads:
        return list(_pools())
    others = [path for path in _pools() if not _is_in_numpy_wheel(path)]
    # Outside its wheel, NumPy shares one of the others.
    return others if len(others) < len(_pools()) else []


@dataclass
class _Limit:
    pool: _Pool
    found: int
    holders: set[object] = field(default_factory=set)


_lock = threading.Lock()
# By library, and by thread where the count is the thread's own.
_limits: dict[tuple[str, int], _Limit] = {}


def _lift_after_fork() -> None:
    """The solves that held the limits go on in the parent, and would never lift them here."""
    global _lock
    _lock = threading.Lock()
    while _limits:
        limit = _limits.popitem()[1]
        if not limit.pool.is_per_thread:
            limit.pool.restore(limit.found)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_lift_after_fork)


@contextlib.contextmanager
def limited_blas(keep_numpy_threads: bool) -> Iterator[None]:
    """One thread for every BLAS, or for all but NumPy's. The last user restores what the first found."""
    pools, paths, holder = _pools(), _paths_to_limit(keep_numpy_threads), object()
    try:
        with _lock:
            for path in paths:
                pool = pools[path]
                key = path, threading.get_native_id() if pool.is_per_thread else 0
                if key not in _limits:
                    _limits[key] = _Limit(pool, pool.limit())
                _limits[key].holders.add(holder)
        yield
    finally:
        with _lock:
            for key, limit in list(_limits.items()):
                limit.holders.discard(holder)
                if not limit.holders:
                    limit.pool.restore(_limits.pop(key).found)
