"""Every sum, maximum, test and random draw along a long dimension, and what a run's processes agree on.

These classes are the case of one process, and do what NumPy does. `distributed/` overrides them for rows that
are split over ranks. There each call is collective, so whether it is made must not depend on
anything that only one rank sees.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from .launch import Launch
from .store import Kernel

Array = np.ndarray
Answer = TypeVar("Answer")
# Gives random numbers of a shape.
Sample = Callable[[np.random.Generator, tuple[int, ...]], Array]


class Ranks:
    """The processes of a run."""

    size, rank = 1, 0

    def sum(self, own: Any) -> Any:
        """Of a number or a small array that each rank has."""
        return own

    def call(self, function: Callable[..., Answer], /, *arguments: Any, **keywords: Any) -> Answer:
        """For work without communication. What it raises on any rank is raised on all."""
        return function(*arguments, **keywords)

    def collective(self) -> contextlib.AbstractContextManager[None]:
        """Around work with communication, which no rank may leave alone."""
        return contextlib.nullcontext()

    def watch(self, deadline: float) -> None:
        """Announces what `is_late` will be asked."""

    def is_late(self, deadline: float) -> bool:
        return time.perf_counter() > deadline


ALONE = Ranks()


class Span:
    """Arrays are this rank's rows, and answers hold for all rows. An `axis` can only be 0."""

    ranks, is_split = ALONE, False
    # The number of this rank's first row.
    start = 0
    # What `compiler.evaluation` uses in place of its own.
    rules: Mapping[str, Callable[..., Any]]

    def sum(self, own: Any) -> Any:
        """Completes a sum that was taken over this rank's rows."""
        return own

    def max(self, values: Array, axis: int | None = None) -> Any:
        return values.max(axis=axis, initial=-np.inf)

    def min(self, values: Array, axis: int | None = None) -> Any:
        return values.min(axis=axis, initial=np.inf)

    def any(self, mask: Any) -> bool:
        return bool(np.asarray(mask).any())

    def all(self, mask: Any) -> bool:
        return bool(np.asarray(mask).all())

    def mean(self, values: Array, axis: int | None = None) -> Any:
        return values.mean(axis=axis)

    def std(self, values: Array) -> Any:
        return values.std()

    def norm(self, values: Array, axis: int | None = None) -> Any:
        return np.linalg.norm(values, axis=axis)

    def masked_norm(self, values: Array, mask: Array) -> Any:
        return self.norm(values[mask])

    def first(self, finding: str | None) -> str | None:
        """That of the first rank that has one."""
        return finding

    def qr(self, tall: Array) -> tuple[Array, Array]:
        return np.linalg.qr(tall)

    def svd(self, tall: Array) -> tuple[Array, Array, Array]:
        return np.linalg.svd(tall, full_matrices=False)

    def cond(self, tall: Array) -> Any:
        return np.linalg.cond(tall)

    def draw(self, rng: np.random.Generator, sample: Sample, shape: tuple[int, ...]) -> Array:
        """The numbers do not depend on how the rows are split, and `rng` stays the same on all ranks."""
        return sample(rng, shape)

    def fill_uniform(self, rng: np.random.Generator, out: Array) -> None:
        rng.random(out=out)

    def whole(self, rows: Array) -> Array:
        """All rows, on every rank: for problems that are small."""
        return rows

    def own(self, whole: Array) -> Array:
        return whole

    def launch(
        self,
        kernel: Kernel,
        frame: Array,
        rows: int,
        work: int,
        sum_count: int = 0,
        scratch_floats: int = 0,
        threaded: bool = True,
    ) -> Launch:
        """A pass whose sums run over all rows."""
        return Launch(kernel, frame, rows, work, sum_count, scratch_floats, None, threaded)

    def product(
        self, matrix: Any, kernel: Kernel, frame: Array, operand: tuple[int, int], work: int, threaded: bool
    ) -> Launch:
        """A pass over a sparse matrix. `operand` is its place in the frame, and the bytes of a row."""
        return Launch(kernel, frame, matrix.shape[0], work, 0, 0, matrix.indptr, threaded)


WHOLE = Span()


class Share(int):
    """How many rows of a split dimension this rank has. It stands wherever a size does."""

    span: Span
    total: int

    def __new__(cls, count: int, span: Span, total: int) -> Share:
        share = super().__new__(cls, count)
        share.span, share.total = span, total
        return share


def span_of(size: object) -> Span:
    return size.span if isinstance(size, Share) else WHOLE


def total_of(size: int) -> int:
    return size.total if isinstance(size, Share) else size


def any_span(sizes: Iterable[object]) -> Span:
    """One that is split, if there is any."""
    return next((size.span for size in sizes if isinstance(size, Share)), WHOLE)
