"""Tells whether the package's files are still those that this process runs.

Modules are imported on first use, so after an upgrade under a running process some may be old and some
new. No digest of the files then describes its code.
"""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent.parent


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size, status.st_ino


def _sources(folder: Path) -> Iterable[Path]:
    for place, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if name != "__pycache__"]
        yield from (Path(place, name) for name in names if name.endswith(".py"))


_AT_IMPORT = {path: _stamp(path) for path in _sources(PACKAGE)}
NATIVE = [path for path in _AT_IMPORT if path.parent.name == "native"]


def are_as_imported(paths: Iterable[Path]) -> bool:
    """Never in an archive or a frozen program, which has no files to tell by."""
    return bool(NATIVE) and all(path in _AT_IMPORT and _AT_IMPORT[path] == _stamp(path) for path in paths)
