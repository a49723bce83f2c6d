"""A result of which each rank holds its rows."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..distributed.communicator import Communicator, communicator
from ..distributed.spread import Spread
from ..native.spans import ALONE, Ranks
from ..runtime.spread.data import require_same
from .archive import require_replaceable
from .result import Result, read_result, with_blocks
from .row_files import Extent, checksum, read_rows, require_intact, write_rows


@dataclass(frozen=True, eq=False, repr=False)
class SpreadResult(Result):
    _ranks: Ranks = ALONE
    # Of the variables that are split.
    _spans: Mapping[str, Spread] = field(default_factory=dict)

    @classmethod
    def of(cls, result: Result, ranks: Communicator, spans: Mapping[str, Spread]) -> SpreadResult:
        return cls(
            **{f.name: getattr(result, f.name) for f in dataclasses.fields(Result)},
            _ranks=ranks,
            _spans=spans,
        )

    @property
    def rows(self) -> range | dict[str, range]:
        """The numbers of the rows in `x`, by name if there are several variables."""
        own = {name: range(span.start, span.stop) for name, span in self._spans.items()}
        if isinstance(self.x, dict):
            return {name: own.get(name, range(len(block))) for name, block in self.x.items()}
        return next(iter(own.values()), range(len(self.x)))

    def _block(self, name: str) -> np.ndarray:
        return self.x[name] if isinstance(self.x, dict) else self.x

    def moved(self, spans: Mapping[str, Spread]) -> Result:
        """With the rows split as these say, wherever they fit."""
        blocks = {}
        for name, old in self._spans.items():
            new = spans.get(name) if isinstance(self.x, dict) else next(iter(spans.values()), None)
            if new is not None and new.total == old.total and new.ranks is old.ranks:
                blocks[name] = new.taken_from(old, self._block(name))
        return with_blocks(self, blocks)

    def gather(self) -> Result | None:
        with self._ranks.collective():
            on_first = {
                name: Spread(span.ranks, [span.total] + [0] * (span.ranks.size - 1))
                for name, span in self._spans.items()
            }
            whole = self.moved(on_first)
        return whole if self._ranks.rank == 0 else None

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Collective. Each rank writes its rows into a hidden file, which then takes the name."""
        ranks = self._ranks
        assert isinstance(ranks, Communicator)
        with ranks.collective():
            path, is_first = ranks.call(Path, path), ranks.rank == 0
            require_same(ranks, {"{ranks} save to different names": str(path)})
            partial = ranks.gather(path.resolve().with_name(f".{uuid.uuid4().hex}.part"))[0]
            try:
                ranks.call(lambda: _begin(path, partial) if is_first else None)
                extents, end = {}, 0
                for name, span in self._spans.items():
                    block = self._block(name)
                    extent = Extent(end, [span.total, *block.shape[1:]], block.dtype.kind == "c")
                    own = ranks.call(write_rows, partial, extent, block, span.start)
                    extents[name], end = extent._replace(checksum=sum(ranks.gather(own)) % 2**64), extent.end
                ranks.call(lambda: self._finish(path, partial, extents, end) if is_first else None)
            finally:
                with contextlib.suppress(OSError):
                    if is_first:
                        partial.unlink()
        return path

    def _finish(self, path: Path, partial: Path, extents: Mapping[str, Extent], end: int) -> None:
        rest = with_blocks(self, dict.fromkeys(extents, np.zeros(0)))
        with open(partial, "r+b") as file:
            file.seek(end)
            file.write(rest._archive(split={k: e._asdict() for k, e in extents.items()}))
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path.resolve())


def _begin(path: Path, partial: Path) -> None:
    require_replaceable(path)
    partial.touch(exist_ok=False)


def load_spread(path: str | os.PathLike[str], comm: Any) -> Result:
    ranks = communicator(comm)
    with ranks.collective():
        result, extents = ranks.call(read_result, path)
        require_same(ranks, {"{ranks} load different results": (extents, repr(result))})
        spans = {name: Spread.even(ranks, extent.shape[0]) for name, extent in extents.items()}
        blocks = {}
        for name, span in spans.items():
            blocks[name] = ranks.call(read_rows, path, extents[name], span.start, span.stop)
            require_intact(
                path, extents[name], ranks.gather(checksum(extents[name], blocks[name], span.start))
            )
    return SpreadResult.of(with_blocks(result, blocks), ranks, spans)
