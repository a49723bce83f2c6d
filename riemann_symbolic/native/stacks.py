"""Shares the items of a stack of matrices among threads.

BLAS's own threads gain nothing on matrices of a hundred rows, and slow its eigensolver down.
"""

from __future__ import annotations

import contextlib
import contextvars
import threading
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .blas import limited_blas
from .team import team

# Multiply-adds. Starting a thread takes about as long as this many.
SHARED_FROM = 8e6
# Larger items are better left to BLAS.
LARGEST_ITEM = 300


def is_shared(count: int, order: int, work: float) -> bool:
    return count > 1 and order <= LARGEST_ITEM and work >= SHARED_FROM


def by_items(job: Callable[[slice], object], stack: np.ndarray, passes: float = 1.0) -> None:
    """`job` fills in its items' results, and takes as long for each as so many products."""
    count, order = len(stack), max(stack.shape[1:])
    if not is_shared(count, order, passes * stack.size * order):
        job(slice(None))
        return
    threads = min(team.start(), count)
    # One iterator, so that each part goes to one thread.
    parts = iter([slice(a, b) for a, b in pairwise(count * k // threads for k in range(threads + 1))])
    errors: list[Exception] = []

    def work() -> None:
        try:
            for part in parts:
                job(part)
        except Exception as error:
            errors.append(error)

    workers = []
    with limited_blas(keep_numpy_threads=False):
        # If the system refuses a thread, the others take its part. The context holds NumPy's error state.
        with contextlib.suppress(RuntimeError):
            for _ in range(threads - 1):
                (worker := threading.Thread(target=contextvars.copy_context().run, args=(work,))).start()
                workers.append(worker)
        work()
        for worker in workers:
            worker.join()
    if errors:
        raise errors[0]


def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if 3 not in (a.ndim, b.ndim):
        return a @ b
    out = np.empty((len(a if a.ndim == 3 else b), a.shape[-2], b.shape[-1]), np.result_type(a, b))
    by_items(lambda part: np.matmul(*(m[part] if m.ndim == 3 else m for m in (a, b)), out=out[part]), out)
    return out
