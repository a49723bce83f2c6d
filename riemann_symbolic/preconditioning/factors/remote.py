"""Long factorisations run in a process of their own, which Ctrl-C and the time limit can end.

Neither SuperLU nor PARDISO can be stopped from within. The factors stay there, and solve on request.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import SetupFailed
from .library import Factors

_BOOTSTRAP = (
    "import pickle, signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    f"sys.path[:] = pickle.load(sys.stdin.buffer); from {__name__} import serve; serve()"
)
# Seconds between looks at the clock.
_POLL = 0.05


class Worker(Factors):
    """`check_time` raises to end a wait. The process ends with this object."""

    def __init__(self, check_time: Callable[[], None]) -> None:
        self._check_time = check_time
        pipe = subprocess.PIPE
        command = [sys.executable, "-P", "-c", _BOOTSTRAP]
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
        self._end = weakref.finalize(self, _kill, self._process, os.getpid())
        self._messages: list[Any] = [sys.path]

    @staticmethod
    def is_possible() -> bool:
        """In a frozen or embedded interpreter, `sys.executable` is some other program."""
        name = os.path.basename(sys.executable or "").lower()
        return "python" in name and not getattr(sys, "frozen", False)

    def call(self, function: Callable[..., Any] | None, *arguments: Any) -> Any:
        """Factors stay in the worker, which then stands for them. No function means a solve."""
        messages, self._messages = [*self._messages, (function, arguments)], []
        answers: list[Any] = []
        exchange = threading.Thread(target=_exchange, args=(self._process, messages, answers), daemon=True)
        exchange.start()
        try:
            exchange.join(_POLL)
            while exchange.is_alive():
                self._check_time()
                exchange.join(_POLL)
        except BaseException:
            self._end()
            raise
        if not answers:
            raise SetupFailed("the process that held the factors has died, most likely for want of memory")
        kind, answer = answers[0]
        if kind == "error":
            raise answer
        if kind == "factors":
            self.entries = answer
            return self
        return answer

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self.call(None, b)


def _exchange(process: Any, messages: list[Any], answers: list[Any]) -> None:
    with contextlib.suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
        for message in messages:
            pickle.dump(message, process.stdin, pickle.HIGHEST_PROTOCOL)
        process.stdin.flush()
        answers.append(pickle.load(process.stdout))


def _kill(process: Any, owner: int) -> None:
    if os.getpid() == owner:
        process.kill()
        process.wait()
        for pipe in (process.stdin, process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()


def serve() -> None:
    """The worker's life. It ends as soon as its input closes, also in the middle of a factorisation."""
    # SuperLU prints its complaints.
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    factors: Any = None
    while True:
        function, arguments = requests.get()
        try:
            answer = "value", (function or factors.solve)(*arguments)
        except Exception as error:
            answer = "error", error
        if isinstance(answer[1], Factors):
            factors, answer = answer[1], ("factors", answer[1].entries)
        pickle.dump(answer, output, pickle.HIGHEST_PROTOCOL)
        output.flush()
