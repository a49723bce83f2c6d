"""The Newton and Levenberg–Marquardt directions of a vector field."""

from __future__ import annotations

import inspect
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..errors import DataError
from ..linear.cg import Accuracy, truncated_cg
from ..linear.gmres import gmres
from ..linear.krylov import NotDefinite, Vector
from ..linear.minres import minres
from ..preconditioning.control import Preconditioning
from ..preconditioning.interface import Need
from .options import Options
from .result import Status
from .run import Halt, Run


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
    def __init__(self, run: Run, options: Options) -> None:
        linear_solver, preconditioner = options.linear_solver, options.preconditioner
        self.run, self.linear_solver = run, linear_solver
        self.step, self.residual = run.space.take(), run.space.take()
        self.iterations = 0
        self._choice, self._damping = preconditioner, [0.0]
        self._damped: Preconditioning | None = None
        self._is_self_adjoint = run.binding.program.derivation.is_self_adjoint
        self._must_check_symmetry = linear_solver == "minres" and not self._is_self_adjoint
        is_sylvester = linear_solver == "sylvester"
        definite = linear_solver == "minres" or (callable(linear_solver) and self._is_self_adjoint)
        self.preconditioning = Preconditioning(
            run, "sylvester" if is_sylvester else preconditioner, Need(definite), linear_solver == "auto"
        )
        if is_sylvester and all(x.cols == 1 for x in run.binding.program.derivation.variables):
            raise DataError('linear_solver="sylvester" needs a matrix variable; use "auto" for vectors')
        self._max_iterations = min(20 * run.dimension + 50, 50_000)

    def _measured(self, kind: str, iterations: int, solver: str, preconditioner: str | None) -> Direction:
        """Makes the step tangent, and leaves the true residual −X − ∇X·v in `residual`."""
        point, space = self.run.point, self.run.space
        with space.borrow(1) as (clean,):
            length = math.sqrt(space.combine(self.step, 1.0, point.project(self.step, clean)))
        point.product(self.step, self.residual)
        slope = space.dot(point.field, self.residual)
        norm = math.sqrt(space.combine(self.residual, -1.0, self.residual, -1.0, point.field))
        relative = norm / point.residual_norm if math.isfinite(norm + length) else math.inf
        return Direction(kind, length, slope, relative, iterations, solver, preconditioner)

    def newton(self, forcing: float, goal: float) -> Direction:
        """Solves ∇X·v = −X to the relative residual `forcing`, restarting on the true residual."""
        run, point, preconditioning = self.run, self.run.point, self.preconditioning
        if self._must_check_symmetry:
            self._require_self_adjoint()
        self.step.fill(0.0)
        run.space.combine(self.residual, -1.0, point.field)
        previous, iterations, tolerance = 1.0, 0, forcing * point.residual_norm
        while True:
            preconditioning.before_solve(goal)
            try:
                solver, count = self._improve(tolerance, self._max_iterations - iterations)
            except NotDefinite:
                preconditioning.reject()
                solver, count = "minres", 1
                previous = math.inf
            iterations += count
            self.iterations += count
            direction = self._measured(
                "newton", iterations, solver, None if solver == "sylvester" else preconditioning.name
            )
            reached = direction.relative_residual
            if reached <= forcing or iterations >= self._max_iterations:
                return direction
            is_stalled = not reached < 0.9 * previous and not preconditioning.has_next
            if is_stalled and (reached < 1e-4 or not preconditioning.give_up()):
                return direction
            if not reached <= 1:
                self.step.fill(0.0)
                run.space.combine(self.residual, -1.0, point.field)
            previous = min(reached, 1.0)

    def _improve(self, tolerance: float, budget: int) -> tuple[str, int]:
        """Adds to `step` a solution for `residual`."""
        run, preconditioning = self.run, self.preconditioning
        if callable(self.linear_solver):
            return getattr(self.linear_solver, "__name__", "user"), self._call_user_solver(
                self.linear_solver, tolerance
            )
        if self.linear_solver in ("auto", "sylvester") and preconditioning.is_exact and preconditioning.apply:
            with run.space.borrow(1) as (correction,):
                preconditioning.apply(self.residual, correction)
                run.space.combine(self.step, 1.0, self.step, 1.0, correction)
            return "sylvester", 1
        name = self.linear_solver
        if name not in ("minres", "gmres"):
            name = "minres" if self._is_self_adjoint and preconditioning.is_definite else "gmres"
        count = (minres if name == "minres" else gmres)(
            run.point.product,
            self.residual,
            self.step,
            run.space,
            tolerance=0.9 * tolerance,
            max_iterations=budget,
            watch=preconditioning.watch,
            precondition=preconditioning.apply,
        )
        return name, max(count, 1)

    def _call_user_solver(self, solver: Any, tolerance: float) -> int:
        run, point, size = self.run, self.run.point, self.run.layout.size
        before = point.products

        def wrap(apply: Any, counts: bool = False) -> Any:
            def matvec(v: Vector) -> Vector:
                tangent, out = point.project(np.array(v, np.float64).ravel(), np.empty(size)), np.empty(size)
                apply(tangent, out)
                if counts:
                    self.preconditioning.watch(math.nan)
                return out

            return matvec

        operator = LinearOperator(
            (size, size), wrap(point.product, True), wrap(point.adjoint), dtype=np.float64
        )
        norm = math.sqrt(run.space.dot(self.residual, self.residual))
        options: dict[str, Any] = {"rtol": tolerance / norm}
        if (apply := self.preconditioning.apply) is not None and _accepts(solver, "M"):
            options["M"] = LinearOperator((size, size), wrap(apply), wrap(apply), dtype=np.float64)
        options = options if _accepts(solver, "rtol") else {}
        answer = solver(operator, self.residual / norm, **options)
        solution = np.array(answer[0] if isinstance(answer, tuple) else answer, np.float64).ravel()
        if solution.shape != (size,):
            raise DataError(
                f"linear_solver must return (x, info) with x of length {size}, not {solution.size}"
            )
        run.space.combine(self.step, 1.0, self.step, norm, solution)
        return max(point.products - before, 1)

    def _require_self_adjoint(self) -> None:
        run = self.run
        v = run.random_tangent(self.step)
        with run.space.borrow(2) as (image, adjoint_image):
            run.point.product(v, image)
            run.point.adjoint(v, adjoint_image)
            if run.space.combine(adjoint_image, 1.0, adjoint_image, -1.0, image) > 1e-18 * run.space.dot(
                image, image
            ):
                raise DataError(
                    'linear_solver="minres" needs a self-adjoint derivative, and this one is not; use "gmres"'
                )
        self._must_check_symmetry = False

    @cached_property
    def _merit_gradient(self) -> Vector:
        return self.run.space.take()

    def merit_gradient(self) -> tuple[Vector, float]:
        """grad φ = ∇X*·X, and its norm."""
        gradient = self._merit_gradient
        self.run.point.adjoint(self.run.point.field, gradient)
        norm = math.sqrt(self.run.space.dot(gradient, gradient))
        if not math.isfinite(norm):
            raise Halt(Status.NON_FINITE)
        return gradient, norm

    def steepest(self, iterations: int) -> Direction:
        gradient, norm = self.merit_gradient()
        self.run.space.combine(self.step, -1.0, gradient)
        return Direction("gradient", norm, -norm * norm, 1.0, iterations, "none", None)

    def levenberg_marquardt(self, damping: float) -> Direction:
        """v = −(∇X*∇X + μ²I)⁻¹·grad φ, by conjugate gradients."""
        run, point = self.run, self.run.point
        if self._damped is None:
            choice = (
                self._choice if isinstance(self._choice, str) and self._choice in ("auto", "direct") else None
            )
            self._damped = Preconditioning(run, choice, Need(damping=self._damping))
        preconditioning, (gradient, norm) = self._damped, self.merit_gradient()
        self._damping[0] = damping

        def normal(v: Vector, out: Vector) -> float:
            with run.space.borrow(1) as (image,):
                point.product(v, image)
                point.adjoint(image, out)
                return run.space.dot(image, image)

        # What is left to gain is at most ‖r‖²/μ², so this is within 2% of the best decrease of the model.
        accuracy = Accuracy(1e-14 * norm, math.inf, per_root_energy=0.14 * damping)
        iterations = 0
        while True:
            preconditioning.before_solve(0.1 * damping * point.residual_norm)
            try:
                descent = truncated_cg(
                    normal,
                    gradient,
                    self.step,
                    self.residual,
                    run.space,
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
                return self._measured("levenberg-marquardt", iterations, "cg", preconditioning.name)


def _accepts(function: Any, keyword: str) -> bool:
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return True
    return keyword in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())
