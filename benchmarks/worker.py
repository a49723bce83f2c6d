"""The child process of one measurement. It prints what it knows, as a line of JSON, after every run."""

import ctypes
import json
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import problems, suite
from benchmarks.contenders import CONTENDERS

# Runs are repeated only while their total stays under this many seconds.
REPEAT_BUDGET = 3.0
# A run as short as one product is noisy, and cheap to repeat more often.
BRIEF, BRIEF_FACTOR = 0.05, 10


def resident(field):
    """A memory figure of this process in bytes, where Linux gives it."""
    with suppress(OSError):
        return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def reset_peak_memory():
    with suppress(OSError, AttributeError):
        # Freed pages that the allocator kept would hide what the run needs.
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    return resident("VmRSS")


class Stopwatch:
    """Times a run, and ends the process at the limit: an unhandled alarm stops compiled code too."""

    def __init__(self, limit):
        self.limit, self.compiled = limit, False
        if "numba" in sys.modules:
            self.watch_numba()

    def watch_numba(self):
        from numba.core import event

        class Listener(event.Listener):
            def on_start(_, __):
                self.compiled = True
                signal.setitimer(signal.ITIMER_REAL, 0)

            def on_end(_, __):
                signal.setitimer(signal.ITIMER_REAL, self.limit)

        event.register("numba:compile", Listener())

    def time(self, runs):
        """The seconds and outcomes of the first pass through the runs that compiles nothing."""
        for _ in range(3):
            self.compiled = False
            signal.setitimer(signal.ITIMER_REAL, self.limit)
            start = time.perf_counter()
            outcomes = [run() for run in runs]
            seconds = time.perf_counter() - start
            signal.setitimer(signal.ITIMER_REAL, 0)
            if not self.compiled:
                return seconds, outcomes
        raise RuntimeError("every run compiles kernels")


def judge(tasks, outcomes):
    answers = [outcome.answer() if callable(outcome.answer) else outcome.answer for outcome in outcomes]
    faults = [task.fault(x) for task, x in zip(tasks, answers, strict=True) if x is not None]
    counts = [outcome.products for outcome in outcomes]
    return {
        "fault": next(filter(None, faults), None),
        "products": None if None in counts else sum(counts),
        "note": outcomes[0].note,
    }


def is_over_budget(times):
    # The first run also loads code and touches new memory, so a short one never stands alone.
    is_short = len(times) < 3 and times[-1] < REPEAT_BUDGET
    return sum(times) + times[-1] > REPEAT_BUDGET and not is_short


def dimensions(task):
    stored = sum(getattr(value, "nnz", 0) for value in task.data.values())
    start = problems.parts(task.start)[0]
    return {"rows": len(start), "columns": start.size // len(start), "stored": int(stored)}


def main(name, solver, quick, settings, repeats, limit):
    case = next(case for case in suite.cases(quick) if case.name == name)
    tasks = case.build()
    tasks = tasks if isinstance(tasks, list) else [tasks]
    threads = settings.pop("threads", None)
    runs = [CONTENDERS[case.task][solver].load()(task, **settings) for task in tasks]
    if threads:
        threadpool_limits(threads, "blas")
    stopwatch = Stopwatch(limit)

    before = reset_peak_memory()
    seconds, outcomes = stopwatch.time(runs)
    # The start-up tasks do their work in processes of their own.
    memory = resident("VmHWM") - before if before and case.task in ("solve", "product") else None
    record = {"times": [seconds], "memory": memory, **judge(tasks, outcomes), **dimensions(tasks[0])}
    del outcomes
    times = record["times"]
    while True:
        print(json.dumps(record), flush=True)
        wanted = repeats * (BRIEF_FACTOR if min(times) < BRIEF else 1)
        if record["fault"] or len(times) >= wanted or is_over_budget(times):
            return
        times.append(stopwatch.time(runs)[0])


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
