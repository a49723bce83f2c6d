"""The only code that calls MPI: sums, exchanges, and errors and alarms that all ranks hear together."""

from __future__ import annotations

import contextlib
import math
import pickle
import signal
import sys
import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NoReturn

import numpy as np

from ..errors import DataError
from ..native.spans import Answer, Array, Ranks
from ..native.team import team
from .machine import cores_in_view, share_of_cores

# Seconds for which a rank spins before it naps: with a core of its own, and when it keeps another waiting.
_SPIN, _CROWDED_SPIN, _NAP = 1e-2, 3e-5, 2e-5
# A rank that has failed alone waits so many seconds for the others, and then ends the job.
PATIENCE = 30.0


def mpi() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            'rs.Rows needs mpi4py and an MPI library: install the "mpi" extra and, unless the machine has '
            f"its own MPI, the mpich wheel ({error})"
        ) from error
    return MPI


@cache
def _key() -> int:
    return mpi().Comm.Create_keyval()


def communicator(comm: Any = None) -> Communicator:
    """The first call for an mpi4py communicator is collective. MPI allows only so many copies of one."""
    comm = mpi().COMM_WORLD if comm is None else comm
    if not isinstance(comm, mpi().Intracomm) or comm == mpi().COMM_NULL:
        raise DataError(f"comm must be an mpi4py communicator that this process is part of, not {comm!r}")
    if comm.Get_attr(_key()) is None:
        comm.Set_attr(_key(), Communicator(comm))
    return comm.Get_attr(_key())


def is_shared(error: BaseException) -> bool:
    """Whether it was passed on to all ranks. Its traceback then says nothing of its cause."""
    return hasattr(error, "failed_rank")


class Communicator(Ranks):
    """It works on copies of the user's, so that their messages never meet."""

    def __init__(self, comm: Any) -> None:
        self._mpi = mpi()
        # Ranks meet on the second when they leave, since one that has failed cannot join the others' sums.
        self.comm, self._door = comm.Dup(), comm.Dup()
        self.size, self.rank = comm.size, comm.rank
        machine = self.comm.Split_type(self._mpi.COMM_TYPE_SHARED)
        self.on_machine = machine.size
        cores = share_of_cores(machine.allgather(cores_in_view()), machine.rank)
        machine.Free()
        team.confine(max(1, math.floor(cores)))
        self._spin = _SPIN if cores >= 1 else _CROWDED_SPIN
        # This rank's "reductions", and the "messages" and "bytes" of the ghost entries that it has sent.
        self.traffic: Counter[str] = Counter()
        self._is_inside = self._is_interrupted = self._has_obeyed = False
        self._heard_interrupt = self._heard_late = False
        self._deadline = math.inf

    def __reduce__(self) -> NoReturn:
        raise TypeError("what is split over ranks cannot be pickled; use result.gather() or result.save()")

    def wait(self, requests: list[Any], limit: float = math.inf) -> bool:
        """MPI's own waits spin, which takes a shared core from the very rank that is waited for."""
        test, start = self._mpi.Request.Testall, time.perf_counter()
        while not test(requests):
            if (waited := time.perf_counter() - start) > limit:
                return False
            if waited > self._spin:
                time.sleep(_NAP)
        return True

    def _allreduce(self, values: Array, operation: Any) -> Array:
        """Of a flat real array. The two alarms travel along, so they cost no message of their own."""
        buffer = np.empty(len(values) + 2)
        buffer[:-2], buffer[-2], buffer[-1] = values, self._is_interrupted, super().is_late(self._deadline)
        self.wait([self.comm.Iallreduce(self._mpi.IN_PLACE, buffer, operation)])
        self.traffic["reductions"] += 1
        self._heard_interrupt, self._heard_late = bool(buffer[-2]), bool(buffer[-1])
        return buffer[:-2]

    def sum(self, own: Any) -> Any:
        dtype = np.complex128 if np.iscomplexobj(own) else np.float64
        flat = np.ascontiguousarray(own, dtype).reshape(-1).view(np.float64)
        return self._allreduce(flat, self._mpi.SUM).view(dtype).reshape(np.shape(own))[()]

    def max(self, own: Any) -> Any:
        """MPI leaves open what becomes of NaN, and ranks could disagree on it."""
        flat = np.asarray(own, np.float64).reshape(-1)
        peaks, has_nan = self._allreduce(
            np.r_[np.fmax(flat, -np.inf), np.isnan(flat)], self._mpi.MAX
        ).reshape(2, -1)
        return np.where(has_nan > 0, np.nan, peaks).reshape(np.shape(own))[()]

    def gather(self, own: Any) -> list[Any]:
        """Each rank's small object, on every rank."""
        self.sum(0.0)
        return self.comm.allgather(own)

    def deal(self, parcels: Sequence[Any]) -> list[Any]:
        """Gives each rank its parcel, and takes one from each. For set-ups: most parcels should be None."""
        self.sum(0.0)
        return self.comm.alltoall(parcels)

    def start_exchange(
        self, outgoing: Sequence[tuple[int, Array]], incoming: Sequence[tuple[int, Array]]
    ) -> list[Any]:
        """Of contiguous arrays, by the other rank. They must be left alone until `wait` has returned."""
        byte = self._mpi.BYTE
        requests = [self.comm.Irecv([array.view(np.uint8), byte], rank) for rank, array in incoming]
        for rank, array in outgoing:
            requests.append(self.comm.Isend([array.view(np.uint8), byte], rank))
            self.traffic["messages"] += 1
            self.traffic["bytes"] += array.nbytes
        return requests

    def watch(self, deadline: float) -> None:
        self._deadline = deadline

    def is_late(self, deadline: float) -> bool:
        """As the last reduction told it. Raises KeyboardInterrupt if that told of one."""
        self._deadline = deadline
        if self._heard_interrupt and not self._has_obeyed:
            # The same Ctrl-C may reach other ranks later.
            self._has_obeyed = True
            raise KeyboardInterrupt
        return self._heard_late

    def call(self, function: Callable[..., Answer], /, *arguments: Any, **keywords: Any) -> Answer:
        try:
            answer = function(*arguments, **keywords)
        except BaseException as error:
            self.sum(1.0)
            self._raise_first(self.comm, error)
        if self.sum(0.0):
            self._raise_first(self.comm, None)
        return answer

    def _raise_first(self, comm: Any, own: BaseException | None) -> NoReturn:
        errors = comm.allgather(None if own is None else _portable(own))
        rank, error = next((rank, error) for rank, error in enumerate(errors) if error is not None)
        is_general = all(type(other) is type(error) and str(other) == str(error) for other in errors)
        if own is not None and (is_general or rank == self.rank) and type(own) is type(error):
            error = own
        if not is_general and type(error) is DataError:
            error = DataError(f"on rank {rank}: {error}")
        elif not is_general:
            error.add_note(f"raised on rank {rank}")
        error.failed_rank = rank
        raise error

    @contextlib.contextmanager
    def collective(self) -> Iterator[None]:
        """Inside, Ctrl-C only sets an alarm."""
        if self._is_inside:
            yield
            return
        self._is_inside, self._deadline = True, math.inf
        self._is_interrupted = self._has_obeyed = self._heard_interrupt = self._heard_late = False
        handler = signal.getsignal(signal.SIGINT)
        if defers := handler is signal.default_int_handler and _is_main_thread():
            signal.signal(signal.SIGINT, lambda *_: setattr(self, "_is_interrupted", True))
        try:
            try:
                yield
            except BaseException as error:
                self._leave(error)
            else:
                self._leave(None)
        finally:
            self._is_inside = self._is_interrupted = False
            if defers:
                signal.signal(signal.SIGINT, handler)

    def _leave(self, error: BaseException | None) -> None:
        flags = np.array([error is not None, self._is_interrupted], np.float64)
        meeting = self._door.Iallreduce(self._mpi.IN_PLACE, flags, self._mpi.SUM)
        if not self.wait([meeting], math.inf if error is None or is_shared(error) else PATIENCE):
            self.abort(error)
        if flags[0]:
            self._raise_first(self._door, error)
        if flags[1] and not self._has_obeyed:
            raise KeyboardInterrupt

    def abort(self, error: BaseException | None) -> None:
        """The last resort, for an error that the other ranks cannot be told of."""
        print(f"Rank {self.rank} has failed alone, and ends the job:", file=sys.stderr)
        traceback.print_exception(error)
        sys.stderr.flush()
        self.comm.Abort(1)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
