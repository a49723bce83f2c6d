"""Steps of the block Davidson method."""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np

from ...linear.basis import Breakdown
from ...linear.davidson import Davidson
from ...linear.krylov import Preconditioner, Vector
from ...results.result import Status
from .. import tuning
from ..globalization.saddles import NOISE, UNFINISHED, is_rough
from ..monitor import Halt
from ..options import Options
from ..state import Move
from ..verdict.tolerance import Tolerance
from .corrections import Corrections
from .eigensolver import EQUAL, Eigensolver, Spectrum
from .problems import Eigenproblem

Array = np.ndarray

# A step ends once it has gained this factor, or after so many iterations for each column of the basis.
_STEP_GAIN, _ITERATIONS_PER_COLUMN = 100.0, 2
# A step that neither lowers the cost nor cuts the residual to this share has stalled.
_PROGRESS = 0.5
# The chance, roughly, that a search from noise overlooks a lower eigenvalue.
_RISK = 1e-3
# After this many rounds without progress, the search is left to Newton's method.
_SEARCH_STALLS = 30
# Ritz values within this share of the wanted ones' spread may be copies of one eigenvalue.
_CLUSTER = 1e-4


class DavidsonSteps(Eigensolver):
    def __init__(
        self, tolerance: Tolerance, problem: Eigenproblem, is_random_start: bool, options: Options
    ) -> None:
        super().__init__(tolerance, problem)
        self.options, self.panels = options, problem.panels[problem.variable]
        self._is_generic, self._stalls, self._products = is_random_start, 0, 0.0
        # Since the cost last fell. Only a new record is progress, since rounding errors rise and fall.
        self._least_residual = math.inf

    @cached_property
    def davidson(self) -> Davidson:
        return Davidson(self.problem.pencil, self.panels, self.wanted, self.state.rng)

    @cached_property
    def corrections(self) -> Corrections:
        return Corrections(self.state, self.davidson, self.options.preconditioner)

    def search(self) -> Move | None:
        """Noise converges to the lowest eigenvalue that the point lacks."""
        if self.is_certain() if self.is_started else self.state.starts_at_minimum:
            return None
        move = self._search_from_noise()
        return move if self._is_lower() else None

    def spectrum(self) -> Spectrum:
        values = self.davidson.ritz.values
        return Spectrum(
            values, self.corrections.form.mean_mass, _CLUSTER * (values[-1] - values[0]) / len(values)
        )

    def preconditioner(self) -> Preconditioner | None:
        state, width = self.state, self.davidson.width
        if not self.is_started or len(state.manifolds) > 1:
            return None
        inverse, source, image = (
            self.corrections.preconditioning,
            self.panels.new(width),
            self.panels.new(width),
        )
        if inverse.name is None or inverse.scaling is not None:
            return None

        def apply(r: Vector, out: Vector) -> None:
            with state.space.borrow(1) as (raw,):
                given, target = (
                    self.problem.unweighted(state.layout.blocks(r)[0]),
                    state.layout.blocks(raw)[0],
                )
                for first in range(0, self.wanted, width):
                    count = min(width, self.wanted - first)
                    source[:, :count], source[:, count:] = given[:, first : first + count], 0
                    solved = source if inverse.solve(source, image) is None else image
                    target[:, first : first + count] = solved[:, :count]
                state.point.project(raw, out)

        return apply

    def is_certain(self) -> bool:
        """A basis that grew from a panel of noise holds each eigenvalue as often as the panel is wide."""
        if not (self.is_started and self._is_generic):
            return False
        values, width = self.davidson.ritz.values[: self.wanted], self.davidson.width
        if self.wanted <= width:
            return True
        close = _CLUSTER * (values[-1] - values[0]) / self.wanted + EQUAL * self._error()
        return not (values[width - 1 : -1] - values[:-width] <= close).any()

    def _error(self) -> float:
        """A bound on that of the Ritz values."""
        norms = self.davidson.norms[: self.wanted]
        return float(norms.max() / math.sqrt(self.corrections.form.mean_mass))

    def advance(self) -> Move:
        state, tolerance, davidson = self.state, self.tolerance, self.davidson
        if not self.is_started:
            noise = NOISE if not self._is_generic and is_rough(state, tolerance) else 0.0
            davidson.start(state.point.blocks[self.problem.variable], noise)
            self.is_started, self._is_generic = True, self._is_generic or bool(noise)
        elif self._stalls > 1:
            raise Breakdown
        elif self._stalls or state.point.residual_norm > self._believed() / _PROGRESS:
            if self._stalls:
                davidson.refresh()
            davidson.forget()
        goal = tolerance.inner_target() or tolerance.floor()
        pause = state.point.residual_norm / _STEP_GAIN
        iterations, _ = self._converge(goal, pause, self.wanted)
        move = self._move_to_ritz_vectors(iterations)
        gain, noise = state.point.cost - state.trial.cost, tolerance.floor() * state.length
        self._least_residual = (
            math.inf if gain > noise else min(self._least_residual, state.point.residual_norm)
        )
        has_gained = state.trial.residual_norm < _PROGRESS * self._least_residual
        self._stalls = 0 if has_gained else self._stalls + 1
        return move

    def _believed(self) -> float:
        """The gradient's norm, from the residuals as they were last measured."""
        davidson = self.davidson
        weights = self.problem.weights(davidson.ritz.values[: self.wanted])
        return float(np.linalg.norm((weights * davidson.norms[: self.wanted])[weights > 0]))

    def _limits(self, values: Array, goal: float, count: int) -> Array:
        """Of the residuals: of the wanted pairs, and of one more that is only to be told from those."""
        weights = self.problem.weights(values[: self.wanted])
        limits = np.divide(
            goal / math.sqrt(self.wanted), weights, out=np.full(self.wanted, np.inf), where=weights > 0
        )
        if count == self.wanted:
            return limits
        gap = (values[self.wanted] - values[self.wanted - 1]) * math.sqrt(self.corrections.form.mean_mass)
        return np.r_[limits, max(_RISK * gap, limits[weights > 0][-1])]

    def _converge(self, goal: float, pause: float, count: int) -> tuple[int, float]:
        """Until the lowest `count` pairs meet the goal, the gradient is below `pause`, or a step is over.

        Gives the iterations, and the least factor by which the residuals were too large, or 0 once they fit.
        """
        state, davidson, corrections = self.state, self.davidson, self.corrections
        bounds, iterations = partial(self._limits, goal=goal, count=count), 0
        record, idle, panels = math.inf, 0, davidson.capacity // davidson.width
        try:
            while (window := davidson.window(bounds)) is not None:
                values, believed = davidson.ritz.values, self._believed()
                limits = bounds(values)
                # Pairs that have not had their turn are as far off as the run is.
                known = np.where(
                    davidson.norms[:count] < np.inf,
                    davidson.norms[:count] / limits,
                    state.point.residual_norm / goal,
                )
                distance = float(np.exp(np.log(np.maximum(known, 1.0)).mean()))
                is_paused = believed <= (pause if iterations > self.wanted else 0.0) or (
                    believed <= goal and count == self.wanted
                )
                if distance < _PROGRESS ** (1 / count) * record:
                    record, idle = distance, 0
                # Within a step of the rounding floor, a whole basis without progress ends this one.
                idle += believed < _STEP_GAIN * self.tolerance.floor()
                is_stagnant = idle > panels and tuning.paths.stagnation_test
                if is_paused or is_stagnant or iterations == _ITERATIONS_PER_COLUMN * davidson.capacity:
                    davidson.basis.give_back(window.residuals)
                    break
                state.monitor.progress.inner = float(window.norms.max())
                davidson.expand(window, corrections(window, distance))
                iterations += 1
        except Halt:
            # The iteration halts again, once it has what was gained.
            if not iterations or count > self.wanted:
                raise
        finally:
            products = (davidson.basis.columns_applied + corrections.columns_applied) / self.wanted
            state.point.products += math.ceil(products) - math.ceil(self._products)
            self._products = products
        return iterations, 0.0 if window is None else record

    def _move_to_ritz_vectors(self, iterations: int) -> Move:
        vectors, corrections = self.davidson.lowest(self.panels.new(self.wanted)), self.corrections
        return self._move(vectors, iterations, corrections.solver, corrections.preconditioning.name)

    def _search_from_noise(self) -> Move:
        self.davidson.start(self.state.point.blocks[self.problem.variable], spare_panels=1)
        goal, iterations = max(self.tolerance.target(), self.tolerance.floor()), 0
        self.is_started, self._is_generic = True, False
        least, stalls = math.inf, 0
        for _ in range(self.options.max_iterations + 1):
            done, distance = self._converge(goal, 0.0, self.wanted + 1)
            iterations += done
            move = self._move_to_ritz_vectors(iterations)
            if not distance or (stalls and self._is_lower()):
                return move
            least, stalls = (distance, 0) if distance < _PROGRESS * least else (least, stalls + 1)
            if stalls > _SEARCH_STALLS:
                raise Breakdown
        raise Halt(Status.MAX_ITERATIONS, UNFINISHED)
