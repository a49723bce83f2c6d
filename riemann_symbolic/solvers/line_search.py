"""Steps towards a zero of a field, globalised on the merit function φ = ½‖X‖²."""

from __future__ import annotations

import math

from .directions import Direction, Directions
from .result import Status
from .run import Halt, Move, Run
from .stopping import Stopping

METHODS = ("auto", "modified", "damped", "newton")
SMALLEST_STEP = 1e-10


class _MeritDescent:
    def __init__(self, run: Run, stopping: Stopping, directions: Directions, sigma: float) -> None:
        self.run, self.stopping, self.directions, self.sigma = run, stopping, directions, sigma

    def leave_critical_point(self, has_moved: bool) -> Move | None:
        return None

    def _armijo(self, direction: Direction, first: float, last: float) -> float | None:
        """The largest α = first·2⁻ʲ, down to `last`, with φ(R(αv)) ≤ φ + σα⟨grad φ, v⟩."""
        run, alpha, residual = self.run, first, self.run.point.residual_norm
        while alpha >= last and direction.slope < 0:
            if run.try_step(self.directions.step, alpha):
                ratio = run.trial.residual_norm / residual
                if (ratio - 1) * (
                    ratio + 1
                ) <= 2 * self.sigma * alpha * direction.slope / residual / residual:
                    return alpha
            run.check_time()
            alpha /= 2
        return None

    def _passes_angle_test(self, direction: Direction, theta: float) -> bool:
        return direction.slope <= -theta * self.directions.merit_gradient()[1] * direction.length

    def _move(self, direction: Direction, alpha: float) -> Move:
        d = direction
        return Move(d.kind, alpha, alpha * d.length, d.iterations, d.solver, d.preconditioner)

    def _is_stationary(self) -> bool:
        """Whether grad φ promises no real decrease over any reasonable distance."""
        run, gradient = self.run, self.directions.merit_gradient()[1]
        residual = run.point.residual_norm
        return gradient * run.extent <= residual * max(1e-3 * residual, 1e-5 * self.stopping.sensitivity())

    def _stuck(self) -> Halt:
        self.stopping.halt_if_at_noise()
        return Halt(Status.STATIONARY if self._is_stationary() else Status.STEP_TOO_SMALL)


class Published(_MeritDescent):
    """Algorithms 1 to 3 of Bortoloti, Fernandes and Ferreira: "newton", "damped" and "modified"."""

    # They assume an exact solve. A Newton equation whose residual stays above _NO_SOLUTION has none.
    _FORCING, _NO_SOLUTION = 1e-10, 1e-3

    def __init__(
        self, run: Run, stopping: Stopping, directions: Directions, sigma: float, method: str, theta: float
    ) -> None:
        super().__init__(run, stopping, directions, sigma)
        self.method, self.theta = method, theta if method == "modified" else 0.0
        # As published they have no such stop, and a fixed tolerance cannot be met by running away.
        stopping.halts_divergence &= stopping.tol is None

    def advance(self) -> Move:
        run, goal = self.run, self.stopping.inner_target()
        forcing = max(self._FORCING, min(0.1 * goal / run.point.residual_norm, 0.1 * self._NO_SOLUTION))
        direction = self.directions.newton(forcing, goal)
        is_solved = direction.relative_residual <= self._NO_SOLUTION
        if self.method == "newton":
            if not is_solved:
                self.stopping.halt_if_at_noise()
                # Ends the run as NON_FINITE if the derivative is at fault.
                self.directions.merit_gradient()
                raise Halt(Status.SINGULAR)
            if not run.try_step(self.directions.step, 1.0):
                raise Halt(Status.NON_FINITE)
            return self._move(direction, 1.0)
        if not is_solved or (self.theta and not self._passes_angle_test(direction, self.theta)):
            direction = self.directions.steepest(direction.iterations)
        if (alpha := self._armijo(direction, 1.0, SMALLEST_STEP)) is None:
            raise self._stuck()
        return self._move(direction, alpha)


class Safeguarded(_MeritDescent):
    """The default: inexact Newton steps while they are good, and Levenberg–Marquardt steps when not.

    No fixed angle test suits every condition number, so a Newton direction is judged by the step that it
    earns. The gradient, the published safeguard, crawls near a singular zero; the damped step does not.
    """

    _SHORTEST, _LOOSEST = 1 / 8, 0.1
    _CORRECTIONS, _ESCAPES = 3, 3

    def __init__(
        self, run: Run, stopping: Stopping, directions: Directions, sigma: float, theta: float
    ) -> None:
        super().__init__(run, stopping, directions, sigma)
        self.theta, self.forcing, self.damping = theta, self._LOOSEST, 1.0
        self.failures = self.pause = self.escapes = 0
        self.longest = 1.0
        # Poor steps in a row, and how many of them call for a look ahead.
        self.slow_steps, self.patience = 0, 3
        self.horizon = 16

    def advance(self) -> Move:
        residual, before = self.run.point.residual_norm, self.directions.iterations
        move = self._look_ahead() if self.slow_steps >= self.patience else None
        if move is None and not self.pause:
            move = self._newton_step(self._newton(self.forcing))
            # Newton solves are dear where they fail, so they are retried less and less often.
            self.failures = 0 if move else self.failures + 1
            self.pause = min(self.failures // 2, 4)
        else:
            self.pause = 0 if move else self.pause - 1
        move = move or self._damped_step()
        move.inner_iterations = self.directions.iterations - before
        ratio = min(self.run.trial.residual_norm / residual, 1.0)
        is_short = move.direction != "newton" or move.step_length < self.longest
        is_slow = ratio > 0.7 if is_short else ratio > 0.9 and self.longest == 1
        self.slow_steps = self.slow_steps + 1 if is_slow else 0
        # Eisenstat and Walker's second forcing term, which keeps the convergence superlinear.
        self.forcing = max(min(self._LOOSEST, 0.9 * ratio**2), 1e-12)
        return move

    def _newton(self, forcing: float) -> Direction | None:
        goal = self.stopping.inner_target()
        direction = self.directions.newton(max(forcing, goal / self.run.point.residual_norm), goal)
        if not direction.relative_residual < 0.9:
            return None
        self.longest = min(1.0, self.run.longest_fraction(self.directions.step))
        return direction

    def _newton_step(self, direction: Direction | None) -> Move | None:
        run = self.run
        if direction is None or (self.theta and not self._passes_angle_test(direction, self.theta)):
            return None
        # On a compact manifold a step that had to be cut far back is a sign of a singular system.
        last = min(self.longest, self._SHORTEST) if run.is_bounded else self.longest * self._SHORTEST
        if (alpha := self._armijo(direction, self.longest, last)) is None:
            return None
        is_poor = alpha < self._SHORTEST and run.trial.residual_norm > 0.9 * run.point.residual_norm
        return None if run.is_bounded and is_poor else self._move(direction, alpha)

    def _look_ahead(self) -> Move | None:
        """Undamped Newton steps, kept as one step if they end well below where they began (a watchdog).

        In a narrow curved valley of φ every monotone step is short, while these cut across it.
        """
        run, origin = self.run, self.run.remember()
        self.slow_steps = 0
        for _ in range(self.horizon):
            direction = self._newton(1e-3)
            if direction is None or not run.try_step(self.directions.step, self.longest):
                break
            if run.trial.residual_norm < 0.5 * origin.residual_norm:
                self.patience, self.failures = 1, 0
                return self._move(direction._replace(kind="look-ahead"), self.longest)
            run.accept()
        self.patience, self.horizon = max(3, 2 * self.patience), min(2 * self.horizon, 64)
        run.return_to(origin)
        return None

    def _damped_step(self) -> Move:
        run, residual = self.run, self.run.point.residual_norm
        for _ in range(6):
            direction = self.directions.levenberg_marquardt(self.damping * residual / run.extent)
            promised = 1 - direction.relative_residual**2
            if promised > 1e-14 or run.is_bounded:
                break
            # The zero may lie at a far larger scale than the start.
            self.damping *= 1e-4
        if not promised > 1e-14:
            return self._escape(self._stuck())
        first = min(1.0, run.longest_fraction(self.directions.step))
        alpha = self._armijo(direction, first, first) or self._corrected(first, promised)
        alpha = alpha or self._armijo(direction, first / 2, SMALLEST_STEP * first)
        if alpha is None:
            return self._escape(self._stuck())
        gained = 1 - (run.trial.residual_norm / residual) ** 2
        if alpha < 1 or gained < 0.25 * promised:
            self.damping *= 2 / math.sqrt(alpha) if alpha < 1 else 1.5
        elif gained > 0.5 * promised and (self.damping > 1e-4 or not run.is_bounded):
            self.damping /= 2
        return self._move(direction, alpha)

    def _corrected(self, alpha: float, promised: float) -> float | None:
        """A step that left a curved valley of φ is led back into it by strongly damped ones."""
        run = self.run
        if not math.isfinite(run.trial.residual_norm) or promised < 1e-6:
            return None
        origin, step = run.remember(), self.directions.step.copy()
        for _ in range(self._CORRECTIONS):
            run.accept()
            self.directions.levenberg_marquardt(run.point.residual_norm / run.extent)
            if not run.try_step(self.directions.step, min(1.0, run.longest_fraction(self.directions.step))):
                break
            if 1 - (run.trial.residual_norm / origin.residual_norm) ** 2 > 0.1 * promised:
                return alpha
            if run.trial.residual_norm > 0.5 * run.point.residual_norm:
                break
        run.return_to(origin)
        self.directions.step[:] = step
        return None

    def _escape(self, halt: Halt) -> Move:
        """A minimum of φ that is no zero says nothing about the rest of the manifold: jump, a few times."""
        run = self.run
        if self.escapes < self._ESCAPES and halt.status is Status.STATIONARY:
            self.escapes += 1
            step = run.random_tangent(self.directions.step)
            length = min(self.escapes * run.extent, run.longest_fraction(step))
            self.damping, self.failures, self.pause = 1.0, 0, 0
            if run.try_step(step, length):
                return Move("escape", 1.0, length, 0, "none", None)
        raise halt
