"""The archive that holds a saved result, and what may be written over."""

from __future__ import annotations

import contextlib
import io
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DataError

# Format 1: an .npz with "header", UTF-8 JSON of all but the point, and "x" for the point,
# or "x0", "x1", … for the variables that the header names. Format 2 adds "setups", "timings" and "advice".
# Format 3 adds "violation", and "multipliers" as counts by kind; `multiplier_files` has their arrays.
# Format 4 was written only with `rs.Rows`. The rows that were split lie before the archive, as "split" says.
# Format 5 adds "plan", and has "split" or not.
FORMAT = 5
_KIND = "riemann_symbolic result"


def packed(header: Mapping[str, object], arrays: Mapping[str, Any]) -> bytes:
    text = json.dumps({"kind": _KIND, "format": FORMAT, **header}, default=lambda number: number.item())
    content = io.BytesIO()
    np.savez(content, header=np.frombuffer(text.encode(), np.uint8), **arrays)
    return content.getvalue()


def require_replaceable(path: Path) -> None:
    """Raises unless a result can be saved under this name."""
    folder = path.resolve().parent
    if not folder.is_dir():
        raise DataError(f"cannot save to {path}: the folder {folder} does not exist")
    if path.exists() and not (path.is_file() and (path.stat().st_size == 0 or is_saved_result(path))):
        raise DataError(
            f"{path} exists and is not a saved result, so it is left as it is; choose another name"
        )
    if not all(os.access(place, os.W_OK) for place in (folder, path) if place.exists()):
        raise DataError(f"cannot save to {path}: it or its folder is read-only")


def is_saved_result(path: Path) -> bool:
    """Whether the file says that it is one, in any format."""
    with contextlib.suppress(DataError, OSError), opened(path):
        return True
    return False


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[tuple[dict[str, Any], Any]]:
    """The header and the arrays. ZIP, NumPy and JSON report damage with a dozen exception types."""
    with open(path, "rb") as file:
        try:
            arrays = np.lib.npyio.NpzFile(file, allow_pickle=False)
            header = json.loads(arrays["header"].tobytes())
            if header.pop("kind") != _KIND:
                raise ValueError("it holds something else")
            yield header, arrays
        except DataError:
            raise
        except Exception as error:
            raise DataError(f"{path} is not a result that Result.save() wrote, or is damaged") from error
