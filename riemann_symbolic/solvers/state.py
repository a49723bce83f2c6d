"""The present and the trial point of one problem, and their memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import norm

from ..linear.vectors import Workspace
from ..manifolds.base import RESTING
from ..preconditioning.control import Preconditioning
from ..preconditioning.warm_start import WarmStart
from ..results.result import Setup, Status
from ..runtime.binding import Binding
from ..runtime.instance import Instance
from ..runtime.point import Point, Temporaries
from .monitor import Halt, Monitor

Vector = np.ndarray
# A point that passes near the origin has not become small, so `length` falls by at most this factor a step.
_FASTEST_SHRINKING = 1e-3


@dataclass(slots=True)
class Move:
    """How the trial point was reached."""

    direction: str
    step_length: float
    step_norm: float
    inner_iterations: int
    linear_solver: str
    preconditioner: str | None
    # The least curvature of the cost, if the method knows it.
    stiffness: float | None = None


class Snapshot(NamedTuple):
    x: Vector
    fun: float
    residual_norm: float
    length: float


class Memory:
    """All large arrays of a run, with their launches.

    Setting these up takes longer than solving a small problem, so the last small run's are kept.
    """

    _KEPT_BELOW = 200_000
    _spare: ClassVar[dict[str, Memory]] = {}

    def __init__(self, binding: Binding) -> None:
        temporaries: Temporaries = {}
        self.points = [Point(binding, temporaries) for _ in range(2)]
        self.space = Workspace(binding.layout.size, threaded=not binding.prefers_blas)

    @classmethod
    def borrow(cls, binding: Binding) -> Memory:
        """No two threads get the same."""
        memory, signature = cls._spare.pop("last", None), binding.signature
        if memory is None or signature is None or signature != memory.points[0].binding.signature:
            return cls(binding)
        memory.space.reset()
        for point in memory.points:
            point.rebind(binding)
        return memory

    def hand_back(self) -> None:
        if self.points[0].binding.product_work < self._KEPT_BELOW:
            self._spare["last"] = self


class State:
    def __init__(
        self,
        instance: Instance,
        memory: Memory,
        retractions: list[str],
        rng: np.random.Generator,
        monitor: Monitor,
    ) -> None:
        self.variables, self.has_cost = instance.variables, instance.has_cost
        self.retractions, self.rng, self.monitor, self.clock = retractions, rng, monitor, monitor.clock
        (self.point, self.trial), self.space = memory.points, memory.space
        self.binding, self.layout, self.manifolds = (
            self.point.binding,
            self.point.layout,
            self.variables.factors,
        )
        # Each variable's place in a vector.
        self.parts = [slice(a, b) for a, b in pairwise(self.layout.starts)]
        self.point.products = self.trial.products = 0
        # Changes whenever the current point does.
        self.visits = 0
        self.steps = 0
        self.dimension = sum(manifold.dimension for manifold in self.manifolds)
        self.is_bounded = all(manifold.is_bounded for manifold in self.manifolds)
        # Off the Frobenius metric, a polynomial retraction leaves the manifold or turns back on a long step.
        pairs = zip(self.manifolds, retractions, strict=True)
        self.can_overshoot = any(not (f.has_ambient_metric or name.startswith("exp")) for f, name in pairs)
        # For each unbounded variable, its first value that is not zero.
        self.start: dict[int, np.ndarray] = {}
        self.length = self.start_size = 1.0
        self._has_fixed_length = self.is_bounded and all(manifold.B is None for manifold in self.manifolds)
        self._noise: Vector | None = None
        # The parts whose entries may rest on the boundary at zero, which then bears their field.
        self.bounded_below: list[slice] = []
        self.rescaled_at = -1
        # From an earlier run that ended at the start, and for a later one.
        self.inherited: WarmStart | None = None
        self.starts_at_minimum = False
        self.preconditioning: Preconditioning | None = None

    @property
    def products(self) -> int:
        return self.point.products + self.trial.products

    @property
    def extent(self) -> float:
        """A length that stays meaningful when x passes near the origin."""
        return max(self.length, self.start_size)

    def check_time(self) -> None:
        self.monitor.check_time()

    def announce(self, activity: str) -> None:
        self.monitor.progress.activity = activity

    def tick(self, residual: float) -> None:
        """After each Krylov iteration."""
        self.monitor.progress.inner = residual
        self.check_time()

    def record(self, preconditioner: str, outcome: str, detail: str, seconds: float) -> None:
        self.monitor.setups.append(
            Setup(len(self.monitor.history) + 1, preconditioner, outcome, detail, seconds)
        )

    def carry(self, preconditioning: Preconditioning) -> None:
        """Makes it the one that passes from run to run."""
        self.preconditioning = preconditioning
        if self.inherited is not None:
            preconditioning.start_from(self.inherited)

    def close(self) -> None:
        self.monitor.products += self.products

    def begin(self) -> None:
        """Evaluates the start, which is in `point` already."""
        with self.clock("evaluations"):
            is_finite = self._evaluate(self.point)
        if not is_finite:
            raise Halt(Status.NON_FINITE)
        self._note_start()
        self.length = self.start_size = self._length() or self._length_at_origin()

    def _note_start(self) -> None:
        for k, (manifold, x) in enumerate(zip(self.manifolds, self.point.blocks, strict=True)):
            if not manifold.is_bounded and k not in self.start and manifold.span.any(x):
                self.start[k] = x.copy()

    def _length_at_origin(self) -> float:
        """The origin has no size of its own, so this is a distance over which the problem changes."""
        point, space = self.point, self.space
        with space.borrow(2) as (direction, image):
            if point.residual_norm:
                space.combine(direction, 1 / point.residual_norm, point.field)
            else:
                self.random_tangent(direction)
            point.product(direction, image)
            slope = np.sqrt(space.dot(image, image))
        residual, cost = np.float64(point.residual_norm), np.abs(point.cost)
        # Steepest descent goes residual/slope. The solution is up to a condition number further, and on a
        # plane mesh that is about the dimension.
        lengths = self.dimension * residual / slope, np.sqrt(cost / slope), cost / residual
        return next((float(length) for length in lengths if 0 < length < math.inf), 1.0)

    def _length(self) -> float:
        return math.hypot(
            *(f.length_scale(x) for f, x in zip(self.manifolds, self.point.blocks, strict=True))
        )

    def _evaluate(self, point: Point) -> bool:
        self.monitor.evaluations += 1
        if not point.evaluate():
            return False
        if self._noise is not None:
            point.field[np.abs(point.field) <= self._noise] = 0
        if self._noise is not None or 1e-140 < point.residual_norm < 1e-5 * point.ambient_norm:
            # The rounding error of the projection is normal to the manifold, where no step can reduce it.
            with self.space.borrow(1) as (clean,):
                point.project(point.field, clean)
                point.residual_norm = math.sqrt(self.space.combine(point.field, 1.0, clean))
        for part in self.bounded_below:
            if (is_resting := point.x[part] <= RESTING).any():
                np.minimum(point.field[part], 0, out=point.field[part], where=is_resting)
                point.residual_norm = float(norm(point.field, check_finite=False))
        return True

    def hold_resting(self, step: Vector) -> None:
        """Their rows are so small that an inverse gives them long steps, which gain nothing."""
        for part in self.bounded_below:
            step[part][(self.point.x[part] <= RESTING) & (self.point.field[part] == 0)] = 0

    def try_step(self, direction: Vector, alpha: float) -> bool:
        """Move the trial point to R(α·direction); gives whether all is finite there."""
        with self.clock("evaluations"), self.space.borrow(2) as (scaled, tangent):
            step = direction
            if alpha != 1:
                self.space.combine(step := scaled, alpha, direction)
            if self.binding.program.has_coordinates:
                step = self.point.apply("to_tangent", step, tangent)
            rows = zip(
                self.manifolds,
                self.point.blocks,
                self.layout.blocks(step),
                self.retractions,
                self.trial.blocks,
                strict=True,
            )
            for manifold, x, v, name, target in rows:
                target[...] = manifold.retract(x, v, name)
            # A variable that the expression ignores could hide a NaN from the evaluation.
            return self._evaluate(self.trial) and (
                len(self.manifolds) == 1 or self.layout.span.all(np.isfinite(self.trial.x))
            )

    def try_point(self) -> bool:
        """The same for a point that has been written to the trial point."""
        with self.clock("evaluations"):
            return self._evaluate(self.trial)

    def accept(self) -> None:
        self.point, self.trial = self.trial, self.point
        self.visits += 1
        if not self._has_fixed_length:
            self.length = max(self._length(), _FASTEST_SHRINKING * self.length)
            self._note_start()

    @contextmanager
    def visiting_trial(self) -> Iterator[None]:
        """Makes the trial point the current one, to be measured."""
        self.point, self.trial, self.visits = self.trial, self.point, self.visits + 1
        try:
            yield
        finally:
            self.point, self.trial, self.visits = self.trial, self.point, self.visits + 1

    @contextmanager
    def ignoring(self, noise: Vector) -> Iterator[None]:
        """For one step, entries of the field that are within `noise` count as zero."""
        self._noise = noise
        self._evaluate(self.point)
        try:
            yield
        finally:
            self._noise = None
            self._evaluate(self.point)
        self._evaluate(self.trial)

    def fun(self) -> float:
        point = self.point
        return point.cost if self.has_cost else 0.5 * point.residual_norm * point.residual_norm

    def present(self) -> Snapshot:
        """It shares the point's memory."""
        return Snapshot(self.point.x, self.fun(), self.point.residual_norm, self.length)

    def snapshot(self) -> Snapshot:
        return self.present()._replace(x=self.point.x.copy())

    def return_to(self, snapshot: Snapshot) -> None:
        self.trial.x[:] = snapshot.x
        self._evaluate(self.trial)
        self.accept()
        self.length = snapshot.length

    def longest_fraction(self, direction: Vector) -> float:
        rows = zip(self.manifolds, self.point.blocks, self.layout.blocks(direction), strict=True)
        return min(manifold.longest_fraction(x, v) for manifold, x, v in rows) * (
            0.9 if self.can_overshoot else 1
        )

    def random_tangent(self, out: Vector) -> Vector:
        """Of unit length, unless the tangent space is empty."""
        with self.space.borrow(1) as (noise,):
            self.layout.span.fill_uniform(self.rng, noise)
            noise -= 0.5
            self.point.project(noise, out)
        self.space.combine(out, 1 / (math.sqrt(self.space.dot(out, out)) or 1.0), out)
        return out
