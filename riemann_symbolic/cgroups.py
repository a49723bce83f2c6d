"""The limits that Linux's control groups, of either version, put on this process.

A group is also bound by every group above it, and a container or batch job may be anywhere in the tree.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

ROOT = Path("/")


def allowed_cores() -> float:
    """Processor time per wall time; infinite without a quota."""
    cores = math.inf
    for group in _groups("cpu"):
        words = _read(group / "cpu.max") or _read(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        # No quota is written as "max" or -1.
        with suppress(ValueError):
            quota, period = map(int, words.split())
            if quota > 0 and period > 0:
                cores = min(cores, quota / period)
    return cores


def allowed_bytes() -> float:
    """Infinite without a limit."""
    limit = math.inf
    for group in _groups("memory"):
        with suppress(ValueError):
            limit = min(limit, int(_read(group / "memory.max") or _read(group / "memory.limit_in_bytes")))
    return limit


def _read(*paths: Path) -> str:
    try:
        return " ".join(os.fsdecode(path.read_bytes()) for path in paths)
    except OSError:
        return ""


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, as far as they are mounted."""
    memberships = re.findall(r"^\d+:([^:\n]*):(.*)$", _read(ROOT / "proc/self/cgroup"), re.MULTILINE)
    # Version 2 has one tree for all controllers, whose name is empty.
    own = {name: PurePosixPath(path) for names, path in memberships for name in names.split(",")}
    mount = r"^\S+ \S+ \S+ (\S+) /(\S*) .* - cgroup(2?) \S* (\S+)$"
    for top, place, is_unified, options in re.findall(
        mount, _read(ROOT / "proc/self/mountinfo"), re.MULTILINE
    ):
        if not (is_unified or controller in options.split(",")):
            continue
        folder, group, top = (
            ROOT / _unescaped(place),
            own.get("" if is_unified else controller),
            _unescaped(top),
        )
        yield folder
        if group is not None and group.is_relative_to(top) and ".." not in group.parts:
            for part in group.relative_to(top).parts:
                yield (folder := folder / part)


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)
