"""The Newton and Levenberg–Marquardt directions of a vector field."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from ...errors import DataError
from ...linear.cg import Accuracy, truncated_cg
from ...linear.gmres import gmres
from ...linear.krylov import NotDefinite, Vector
from ...linear.minres import minres
from ...preconditioning.control import Preconditioning
from ...preconditioning.interface import Need
from ...results.result import Status
from ..monitor import Halt
from ..options import Options
from ..state import State
from ..verdict.correction import SHALLOW, Depth, Solve
from ..verdict.rounding import EPSILON
from .user_solver import UserSolver
from .watching import watch_for

# A restart that leaves this share of the residual has stalled. Below the second, the direction will do.
_STALLED, _ENOUGH = 0.9, 1e-4
# A solve gets this many iterations per unknown, within the bounds.
_PER_UNKNOWN, _FEWEST, _MOST = 20, 50, 50_000
# Krylov methods aim this far below the tolerance, since they only estimate their residual.
_SAFETY = 0.9


class Direction(NamedTuple):
    """Describes the vector v in `Directions.step`."""

    kind: str
    length: float
    # ⟨grad φ, v⟩ = ⟨X, ∇X·v⟩, and ‖X + ∇X·v‖/‖X‖: both computed, not assumed.
    slope: float
    relative_residual: float
    iterations: int
    solver: str
    preconditioner: str | None


class Directions:
    def __init__(self, state: State, options: Options) -> None:
        linear_solver, preconditioner = options.linear_solver, options.preconditioner
        self.state, self.linear_solver = state, linear_solver
        self.step, self.residual = state.space.take(), state.space.take()
        self.iterations = 0
        self._choice = preconditioner
        self._damped: Preconditioning | None = None
        self._is_self_adjoint = state.binding.program.derivation.is_self_adjoint
        self._must_check_symmetry = linear_solver == "minres" and not self._is_self_adjoint
        is_sylvester = linear_solver == "sylvester"
        self._user = UserSolver(state, linear_solver) if callable(linear_solver) else None
        need = Need(definite=linear_solver == "minres")
        if self._user is not None:
            need = Need(definite=self._is_self_adjoint and not self._user.is_general)
            if not self._user.takes_preconditioner and isinstance(preconditioner, str):
                preconditioner = None
        choice = "sylvester" if is_sylvester else preconditioner
        self.preconditioning = Preconditioning(state, choice, need, may_start_at_once=linear_solver == "auto")
        state.carry(self.preconditioning)
        if is_sylvester and all(x.cols == 1 for x in state.binding.program.derivation.variables):
            raise DataError('linear_solver="sylvester" needs a matrix variable; use "auto" for vectors')
        self._max_iterations = min(_PER_UNKNOWN * state.dimension + _FEWEST, _MOST)

    def _measured(
        self, field: Vector, kind: str, iterations: int, solver: str, preconditioner: str | None
    ) -> Direction:
        """Makes the step tangent, and leaves the true residual −field − ∇X·v in `residual`."""
        point, space = self.state.point, self.state.space
        with space.borrow(1) as (clean,):
            length = math.sqrt(space.combine(self.step, 1.0, point.project(self.step, clean)))
        point.product(self.step, self.residual)
        slope = space.dot(field, self.residual)
        norm = math.sqrt(space.combine(self.residual, -1.0, self.residual, -1.0, field))
        whole = point.residual_norm if field is point.field else math.sqrt(space.dot(field, field))
        relative = norm / (whole or 1.0) if math.isfinite(norm + length) else math.inf
        return Direction(kind, length, slope, relative, iterations, solver, preconditioner)

    def newton(self, forcing: float, goal: float) -> Direction:
        """Solves ∇X·v = −X to the relative residual `forcing`."""
        point = self.state.point
        return self._solve(
            point.field, forcing, forcing * point.residual_norm, goal, self.preconditioning.watch
        )

    def error_bound(self) -> float:
        return math.inf

    def correct(self, field: Vector, out: Vector, depth: Depth) -> Solve | None:
        state, enough = self.state, depth.enough / (depth.norm or 1.0)
        watch = watch_for(state, depth, self.preconditioning)
        found = self._solve(field, enough, depth.target, depth.target, watch)
        left, solve = found.relative_residual, Solve(found.iterations, found.solver, found.preconditioner)
        out[:] = self.step
        if left <= enough or not math.isfinite(left):
            return solve if left <= enough else None
        # Rounding errors outside the range of a singular derivative stay, and say nothing about the point.
        # But restarted GMRES also stalls on a regular one, unless its preconditioner is nearly an inverse.
        is_singular = found.solver == "minres" or self.preconditioning.is_nearly_inverse
        if not is_singular:
            with state.space.borrow(2) as (tangent, image):
                state.point.adjoint(self.residual, image)
                rest = state.space.dot(image, image) / state.space.dot(self.residual, self.residual)
                state.point.adjoint(state.random_tangent(tangent), image)
                is_singular = rest <= EPSILON * state.space.dot(image, image)
        is_at_floor = depth.enough >= SHALLOW * depth.norm
        return solve if is_singular and is_at_floor and found.iterations < self._max_iterations else None

    def _solve(
        self, field: Vector, forcing: float, tolerance: float, goal: float, watch: Callable[..., bool]
    ) -> Direction:
        """Restarts on the true residual until that is `forcing` of the field. Each aims at `tolerance`."""
        state, preconditioning = self.state, self.preconditioning
        if self._must_check_symmetry:
            self._require_self_adjoint()
        self.step.fill(0.0)
        state.space.combine(self.residual, -1.0, field)
        previous, iterations = 1.0, 0
        while True:
            preconditioning.before_solve(goal)
            try:
                with state.clock("linear solves"):
                    solver, count = self._improve(tolerance, self._max_iterations - iterations, watch)
            except NotDefinite:
                preconditioning.reject()
                solver, count = "minres", 1
                previous = math.inf
            iterations += count
            self.iterations += count
            applied = None if solver == "sylvester" else preconditioning.applied
            direction = self._measured(field, "newton", iterations, solver, applied)
            reached = direction.relative_residual
            if reached <= forcing or iterations >= self._max_iterations:
                return direction
            is_stalled = not reached < _STALLED * previous and not preconditioning.has_next
            if is_stalled and (reached < _ENOUGH or not preconditioning.strengthen()):
                return direction
            if not reached <= 1:
                self.step.fill(0.0)
                state.space.combine(self.residual, -1.0, field)
            previous = min(reached, 1.0)

    def _improve(self, tolerance: float, budget: int, watch: Callable[..., bool]) -> tuple[str, int]:
        """Adds to `step` a solution for `residual`."""
        state, preconditioning = self.state, self.preconditioning
        if self._user is not None:
            return self._user.name, self._user.improve(self.step, self.residual, tolerance, preconditioning)
        if self.linear_solver in ("auto", "sylvester") and preconditioning.is_exact and preconditioning.apply:
            with state.space.borrow(1) as (correction,):
                preconditioning.apply(self.residual, correction)
                state.space.combine(self.step, 1.0, self.step, 1.0, correction)
            return "sylvester", 1
        name = str(self.linear_solver)
        if name not in ("minres", "gmres"):
            name = "minres" if self._is_self_adjoint and preconditioning.is_definite else "gmres"
        count = (minres if name == "minres" else gmres)(
            state.point.product,
            self.residual,
            self.step,
            state.space,
            tolerance=_SAFETY * tolerance,
            max_iterations=budget,
            watch=watch,
            precondition=preconditioning.apply,
        )
        return name, max(count, 1)

    def _require_self_adjoint(self) -> None:
        state = self.state
        v = state.random_tangent(self.step)
        with state.space.borrow(2) as (image, adjoint_image):
            state.point.product(v, image)
            state.point.adjoint(v, adjoint_image)
            if state.space.combine(adjoint_image, 1.0, adjoint_image, -1.0, image) > 1e-18 * state.space.dot(
                image, image
            ):
                raise DataError(
                    'linear_solver="minres" needs a self-adjoint derivative, and this one is not; use "gmres"'
                )
        self._must_check_symmetry = False

    @cached_property
    def _merit_gradient(self) -> Vector:
        return self.state.space.take()

    def merit_gradient(self) -> tuple[Vector, float]:
        """grad φ = ∇X*·X, and its norm."""
        gradient = self._merit_gradient
        self.state.point.adjoint(self.state.point.field, gradient)
        norm = math.sqrt(self.state.space.dot(gradient, gradient))
        if not math.isfinite(norm):
            raise Halt(Status.NON_FINITE)
        return gradient, norm

    def steepest(self, iterations: int) -> Direction:
        gradient, norm = self.merit_gradient()
        self.state.space.combine(self.step, -1.0, gradient)
        return Direction("gradient", norm, -norm * norm, 1.0, iterations, "none", None)

    def levenberg_marquardt(self, damping: float) -> Direction:
        """v = −(∇X*∇X + μ²I)⁻¹·grad φ, by conjugate gradients."""
        state, point = self.state, self.state.point
        if self._damped is None:
            choice = (
                self._choice if isinstance(self._choice, str) and self._choice in ("auto", "direct") else None
            )
            self._damped = Preconditioning(state, choice, Need(damped=True))
        preconditioning, (gradient, norm) = self._damped, self.merit_gradient()

        def normal(v: Vector, out: Vector) -> float:
            with state.space.borrow(1) as (image,):
                point.product(v, image)
                point.adjoint(image, out)
                return state.space.dot(image, image)

        # What is left to gain is at most ‖r‖²/μ², so this is within 2% of the best decrease of the model.
        accuracy = Accuracy(1e-14 * norm, math.inf, per_root_energy=0.14 * damping)
        iterations = 0
        while True:
            preconditioning.before_solve(0.1 * damping * point.residual_norm, damping**2)
            try:
                with state.clock("linear solves"):
                    descent = truncated_cg(
                        normal,
                        gradient,
                        self.step,
                        self.residual,
                        state.space,
                        accuracy,
                        max_iterations=self._max_iterations // 2,
                        watch=preconditioning.watch,
                        shift=damping**2,
                        precondition=preconditioning.apply,
                    )
            except NotDefinite:
                preconditioning.reject()
                continue
            iterations += descent.iterations
            self.iterations += descent.iterations
            if not preconditioning.has_next:
                return self._measured(
                    point.field, "levenberg-marquardt", iterations, "cg", preconditioning.applied
                )
