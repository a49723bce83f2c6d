"""The threads that share a pass over the rows.

Numba's `prange` is not used. Its OpenMP loop waits for every thread, so when other programs take a core,
solves were measured to run 100 times slower; and it aborts in a forked child. Here the caller offers chunks
and then works through them itself, so it waits only for a chunk that a worker has already begun.
"""

from __future__ import annotations

import atexit
import ctypes
import math
import os
import threading
import time

import numba
import numpy as np

from ..cgroups import allowed_cores
from .pointers import SPINS_PER_MICROSECOND, add_to, call, exchange, peek, poke, reals, relax, words
from .store import helper, ordered_kernel

MAX_CHUNKS = 64


def _team_size() -> int:
    """Numba counts the cores in view. Under a quota, spinning on them all would use it up at once."""
    cores = math.inf if "NUMBA_NUM_THREADS" in os.environ else allowed_cores()
    return math.ceil(min(numba.config.NUMBA_NUM_THREADS, MAX_CHUNKS, cores))


SIZE = _team_size()

# The words of a launch record.
KERNEL, FRAME, CHUNKS, BOUNDS, SUMS, SUM_COUNT, PARTIALS, SCRATCH, SCRATCH_BYTES, THREADS, TEAM, WORK = range(
    12
)
# The team's shared words, as byte offsets: each has a cache line of its own.
_LINE = 64
_BUSY, _DONE, _ROUND, _WAIT, _WAKE, _TICKETS = (_LINE * k for k in range(6))
_ALONE, _STRIKES, _OFFERED, _INVITED = _BUSY + 8, _BUSY + 16, _ROUND + 8, _ROUND + 16
_SERVING = _WAKE + 8
# For each thread: whether it sleeps, the lock it sleeps on, and its number.
_BEDS = _TICKETS + _LINE * MAX_CHUNKS
# How long a caller waits for a worker, and a worker for the next pass, before they sleep.
_SPINS, _IDLE_SPINS = 300 * SPINS_PER_MICROSECOND, 2000 * SPINS_PER_MICROSECOND
# A long chunk is waited for longer: scattered reads can be as slow as this many entries per microsecond.
_SLOWEST_RATE = 100
# A wait counts _STRIKE, a smooth pass −1. From _STRIKES_ALLOWED on, the cores are taken to be shared
# with other programs, and after each wait the caller streams _WORK_ALONE entries alone.
_STRIKE, _STRIKES_ALLOWED, _WORK_ALONE = 30, 90, 100_000_000


@helper
def run_chunk(launch: int, chunk: int, thread: int) -> None:
    record = words(launch)
    bounds, partial = words(record[BOUNDS]), record[PARTIALS] + 8 * chunk * record[SUM_COUNT]
    for k in range(record[SUM_COUNT]):
        reals(partial)[k] = 0.0
    scratch = record[SCRATCH] + thread * record[SCRATCH_BYTES]
    call(record[KERNEL], record[FRAME], bounds[chunk], bounds[chunk + 1], partial, scratch)


@helper
def _take_chunks(team: int, thread: int, threads: int, chunks: int) -> int:
    """A thread's own share first, which is in its cache; then the others', from their far end."""
    first, stop, taken = thread * chunks // threads, (thread + 1) * chunks // threads, 0
    for k in range(chunks):
        chunk = first + k if first + k < stop else (stop - 1 - k + chunks) % chunks
        ticket = team + _TICKETS + _LINE * chunk
        # A ticket names its launch, so a worker that wakes late cannot mistake the pass.
        launch = exchange(ticket, 0) if peek(ticket) else 0
        if launch:
            run_chunk(launch, chunk, thread)
            taken += 1
    return taken


@helper
def run_shared(launch: int) -> bool:
    """Gives False, having done nothing, if the team is not to be had."""
    record = words(launch)
    team, chunks, threads = record[TEAM], record[CHUNKS], record[THREADS]
    if peek(team + _ALONE) > 0:
        add_to(team + _ALONE, -record[WORK])
        return False
    if exchange(team + _BUSY, 1):
        return False
    poke(team + _DONE, 0)
    for chunk in range(chunks):
        poke(team + _TICKETS + _LINE * chunk, launch)
    poke(team + _OFFERED, chunks)
    poke(team + _INVITED, threads)
    add_to(team + _ROUND, 1)
    for thread in range(1, threads):
        bed = team + _BEDS + _LINE * thread
        if peek(bed) and exchange(bed, 0):
            call(peek(team + _WAKE), peek(bed + 8), 0, 0, 0, 0)
    others, spins = chunks - _take_chunks(team, 0, threads, chunks), 0
    patience = max(_SPINS, record[WORK] // chunks * SPINS_PER_MICROSECOND // _SLOWEST_RATE)
    while peek(team + _DONE) < others:
        relax()
        spins += 1
        if spins > patience:
            # The worker has lost its core. A nap, on a lock that is never released, offers it this one.
            call(peek(team + _WAIT), peek(team + _BEDS + 8), 20, 0, 0, 0)
    strikes = peek(team + _STRIKES) + (_STRIKE if spins > patience else -1)
    poke(team + _STRIKES, max(0, min(strikes, 2 * _STRIKES_ALLOWED)))
    if spins > patience and strikes > _STRIKES_ALLOWED:
        poke(team + _ALONE, _WORK_ALONE)
    poke(team + _BUSY, 0)
    return True


@ordered_kernel
def _serve(bed: int, start: int, stop: int, sums: int, scratch: int) -> None:
    """A worker's life. A new thread is given only the first argument."""
    thread, seen, spins = peek(bed + 16), 0, 0
    team = bed - _BEDS - _LINE * thread
    while peek(team + _INVITED) >= 0:
        current, threads = peek(team + _ROUND), peek(team + _INVITED)
        if current != seen and thread < threads:
            seen, spins = current, 0
            add_to(team + _DONE, _take_chunks(team, thread, threads, peek(team + _OFFERED)))
        elif spins < _IDLE_SPINS:
            relax()
            spins += 1
        else:
            # A pass offered just now is missed, which is harmless: its caller does the work.
            exchange(bed, 1)
            call(peek(team + _WAIT), peek(bed + 8), -1, 0, 0, 0)
            spins = 0
    add_to(team + _SERVING, -1)


class _Team:
    """Workers are CPython's C threads, and sleep on its C locks, which are portable and need no GIL.

    A `threading.Thread` would not do: gevent makes it a coroutine, which would never hand control back.
    """

    def __init__(self) -> None:
        self._memory = np.zeros((_BEDS + _LINE * (SIZE + 1)) // 8, np.int64)
        self._words = self._memory[-self._memory.ctypes.data % _LINE // 8 :]
        self.address, self.most = self._words.ctypes.data, SIZE
        self.forget_threads()

    def confine(self, cores: int) -> None:
        """To this process's share of a machine, unless the user has set a number."""
        if "NUMBA_NUM_THREADS" not in os.environ:
            self.most = min(self.most, cores)

    def forget_threads(self) -> None:
        """Threads do not survive a fork. The child starts its own when it needs them."""
        self._words[:] = 0
        self._lock = threading.Lock()
        self._is_hired, self.workers = False, 0

    def start(self) -> int:
        """Gives the number of threads to use, which NUMBA_NUM_THREADS and numba.set_num_threads limit."""
        try:
            numba.threading_layer()
            wanted = min(self.most, numba.get_num_threads())
        except ValueError:
            wanted = self.most
        with self._lock:
            if wanted > 1 and not self._is_hired:
                self._hire()
        return wanted

    def _hire(self) -> None:
        python, serve = ctypes.pythonapi, _serve.address
        self._is_hired = True
        allocate = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_allocate_lock", python))
        acquire = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int)(
            ("PyThread_acquire_lock", python)
        )
        for place, function in (
            (_WAIT, python.PyThread_acquire_lock_timed),
            (_WAKE, python.PyThread_release_lock),
        ):
            self._words[place // 8] = ctypes.cast(function, ctypes.c_void_p).value or 0
        for thread in range(SIZE):
            acquire(lock := allocate(), 0)
            bed = (_BEDS + _LINE * thread) // 8
            self._words[bed + 1 : bed + 3] = lock, thread
        # If the system refuses a thread, the others take its chunks.
        while self.workers + 1 < self.most and _start_thread(
            serve, self.address + _BEDS + _LINE * (self.workers + 1)
        ):
            self.workers += 1

    def dismiss(self) -> None:
        """Before the interpreter frees the workers' memory. Later passes run in their caller."""
        self._is_hired, self._words[_SERVING // 8] = True, self.workers
        self._words[_BUSY // 8], self._words[_INVITED // 8] = 1, -1
        release = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(("PyThread_release_lock", ctypes.pythonapi))
        for thread in range(1, self.workers + 1):
            release(int(self._words[(_BEDS + _LINE * thread) // 8 + 1]))
        deadline = time.monotonic() + 1.0
        while self._words[_SERVING // 8] and time.monotonic() < deadline:
            time.sleep(1e-4)


def _start_thread(function: int, argument: int) -> bool:
    prototype = ctypes.PYFUNCTYPE(ctypes.c_long, ctypes.c_void_p, ctypes.c_void_p)
    return prototype(("PyThread_start_new_thread", ctypes.pythonapi))(function, argument) != -1


team = _Team()
atexit.register(team.dismiss)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=team.forget_threads)
