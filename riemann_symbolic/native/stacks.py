"""Shares the items of a stack of matrices among threads.

BLAS's own threads gain nothing on matrices of a hundred rows, and slow its eigensolver down. Products are
over before a thread has started, so only factorisations are shared.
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

# Items times the cube of their order, from which a thread is worth starting.
SHARED_FROM = 4e6
# Larger items are better left to BLAS.
LARGEST_ITEM = 300


def is_shared(count: int, order: int) -> bool:
    return count > 1 and order <= LARGEST_ITEM and count * order**3 >= SHARED_FROM


def by_items(job: Callable[[slice], object], stack: np.ndarray) -> None:
    """`job` fills in its items' results."""
    count, order = len(stack), max(stack.shape[1:])
    if not is_shared(count, order):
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
