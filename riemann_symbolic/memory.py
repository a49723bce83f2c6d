"""How much memory there is, for refusing work that cannot fit before it is begun."""

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache

from .cgroups import allowed_bytes

# For a system that does not say.
_ASSUMED = 64 * 10**9


class _WindowsMemoryStatus(ctypes.Structure):
    """MEMORYSTATUSEX."""

    _fields_ = [
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("other_counts", ctypes.c_uint64 * 6),
    ]


def _physical_bytes() -> int:
    """Not positive if the system does not say."""
    if sys.platform == "win32":
        status = _WindowsMemoryStatus(length=ctypes.sizeof(_WindowsMemoryStatus))
        ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status))
        return status.physical
    with suppress(AttributeError, ValueError, OSError):
        return max(os.sysconf("SC_PAGE_SIZE"), 0) * os.sysconf("SC_PHYS_PAGES")
    return 0


@cache
def memory_limit() -> int:
    """The machine's or the container's bytes. Unlike free memory, this is the same in every run."""
    physical = _physical_bytes()
    return int(min(physical if physical > 0 else _ASSUMED, allowed_bytes()))
