"""How much memory there is, for refusing work that cannot fit before it is begun."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

# For a system that does not say.
_ASSUMED = 64 * 10**9


@cache
def memory_limit() -> int:
    """The machine's or the container's bytes. Unlike free memory, this is the same in every run."""
    limit = _ASSUMED
    with suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limit = min(limit, int(Path("/sys/fs/cgroup", name).read_text()))
    return limit
