"""Steps towards a zero of a field, globalised on the merit function φ = ½‖X‖²."""

from __future__ import annotations

import math

from ...results.result import Status
from ..directions.newton_krylov import Direction, Directions
from ..monitor import Halt, Stalled
from ..options import Options
from ..state import Move, State
from ..verdict.tolerance import Tolerance
from ..verdict.verdict import Verdict
from .refinement import whole_correction
from .stepper import Stepper
from .watchdog import Watchdog

# The published least multiple of a direction, and the default angle test of Algorithm 3.
SMALLEST_STEP, _THETA = 1e-10, 1e-3
# A point is stationary if, over its own extent, grad φ promises less than these shares of the residual and of
# the field's sensitivity.
_NO_PROMISE, _NO_RESPONSE = 1e-3, 1e-5

# Newton's direction is one if it leaves less than this of the residual, and trusted down to this multiple.
_USEFUL, _SHORTEST = 0.9, 1 / 8
# A step this many times as long as the point may be the null vector of an equation that has no solution. It
# must prove itself by leaving no more than this share of the residual.
_HUGE, _PROOF = 1e4, 1e-3
# The shortest first step of a series that lengthens.
_DEEPEST = 1e-6
# Eisenstat and Walker's second forcing term: its factor, and its bounds.
_FORCING_FACTOR, _LOOSEST, _TIGHTEST = 0.9, 0.1, 1e-12
# Failed Newton solves are dear, so up to this many damped steps pass before the next.
_LONGEST_PAUSE = 4
# A shortened step is slow if it leaves more than the first share of the residual, and a full one the second.
_SLOW_IF_SHORT, _SLOW_IF_FULL = 0.7, 0.9
# The watchdog's steps are solved to this accuracy, and must leave this share of the residual.
_LOOK_AHEAD_FORCING, _LOOK_AHEAD_GAIN = 1e-3, 0.5
# A damped step that promises a smaller relative decrease of φ than this promises only rounding.
_NOTHING = 1e-14
# The damping rises below the first share of the promised decrease, and falls above the second.
_POOR, _GOOD = 0.25, 0.5
# On a compact manifold less damping than this gives Newton's step anyway. Elsewhere it is the factor by
# which a search for the zero's scale goes, this many times.
_SLIGHT_DAMPING, _RESCALINGS = 1e-4, 6
# A step is worth correcting if it promised the first decrease, and mended once it gains the second share.
_WORTH_CORRECTING, _MENDED = 1e-6, 0.1
_CORRECTIONS, _ESCAPES = 3, 3
# The iterations of a damped step, as a multiple of those of the Newton solve that it replaces, and at least.
_BUDGET, _LEAST_BUDGET = 10, 500


class _MeritDescent(Stepper):
    def __init__(self, state: State, tolerance: Tolerance, directions: Directions, options: Options) -> None:
        self.state, self.tolerance, self.directions, self.sigma = state, tolerance, directions, options.sigma

    @property
    def equation(self) -> Directions:
        return self.directions

    def refine(self, verdict: Verdict) -> Move | None:
        return whole_correction(self.state, verdict)

    def _armijo(self, direction: Direction, first: float, last: float) -> float | None:
        """The largest α = first·2⁻ʲ, down to `last`, with φ(R(αv)) ≤ φ + σα⟨grad φ, v⟩."""
        state, alpha, residual = self.state, first, self.state.point.residual_norm
        while alpha >= last and direction.slope < 0:
            if state.try_step(self.directions.step, alpha):
                ratio = state.trial.residual_norm / residual
                if (ratio - 1) * (
                    ratio + 1
                ) <= 2 * self.sigma * alpha * direction.slope / residual / residual:
                    return alpha
            state.check_time()
            alpha /= 2
        return None

    def _passes_angle_test(self, direction: Direction, theta: float) -> bool:
        return direction.slope <= -theta * self.directions.merit_gradient()[1] * direction.length

    def _move(self, direction: Direction, alpha: float) -> Move:
        d = direction
        return Move(d.kind, alpha, alpha * d.length, d.iterations, d.solver, d.preconditioner)

    def _is_stationary(self) -> bool:
        """Whether grad φ promises no real decrease over any reasonable distance."""
        state, gradient = self.state, self.directions.merit_gradient()[1]
        residual = state.point.residual_norm
        return gradient * state.extent <= residual * max(
            _NO_PROMISE * residual, _NO_RESPONSE * self.tolerance.sensitivity()
        )

    def _stuck(self) -> Stalled:
        return Stalled(Status.STATIONARY if self._is_stationary() else Status.STEP_TOO_SMALL)


class Published(_MeritDescent):
    """Algorithms 1 to 3 of Bortoloti, Fernandes and Ferreira: "newton", "damped" and "modified"."""

    solves_inexactly = False
    # They assume an exact solve. A Newton equation whose residual stays above _NO_SOLUTION has none.
    _FORCING, _NO_SOLUTION = 1e-10, 1e-3

    def __init__(self, state: State, tolerance: Tolerance, directions: Directions, options: Options) -> None:
        super().__init__(state, tolerance, directions, options)
        theta = _THETA if options.theta is None else options.theta
        self.method, self.theta = options.method, theta if options.method == "modified" else 0.0

    def advance(self) -> Move:
        state, goal = self.state, self.tolerance.inner_target()
        forcing = max(self._FORCING, min(0.1 * goal / state.point.residual_norm, 0.1 * self._NO_SOLUTION))
        direction = self.directions.newton(forcing, goal)
        is_solved = direction.relative_residual <= self._NO_SOLUTION
        if self.method == "newton":
            if not is_solved:
                # Ends the run as NON_FINITE if the derivative is at fault.
                self.directions.merit_gradient()
                raise Stalled(Status.SINGULAR)
            if not state.try_step(self.directions.step, 1.0):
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

    def __init__(self, state: State, tolerance: Tolerance, directions: Directions, options: Options) -> None:
        super().__init__(state, tolerance, directions, options)
        self.theta, self.forcing, self.damping = options.theta or 0.0, _LOOSEST, 1.0
        self.failures = self.pause = self.escapes = 0
        self.longest = 1.0
        # In flat space, a strong nonlinearity calls for a few short steps, each longer than the last. Steps
        # towards a singular point get shorter instead.
        self._least_fraction = _DEEPEST
        # Where Newton's equation can be solved, a damped step gets only so many iterations. If it needs them
        # all, short Newton steps are the better bargain.
        self._budget: int | None = None
        self._is_damping_dear = False
        self.watchdog = Watchdog()

    def advance(self) -> Move:
        residual, before = self.state.point.residual_norm, self.directions.iterations
        move = self._look_ahead() if self.watchdog.is_due else None
        if move is None and not self.pause:
            direction = self._newton(self.forcing)
            if direction is None or self.state.is_bounded:
                self._budget = None
            else:
                self._budget = max(_LEAST_BUDGET, _BUDGET * direction.iterations)
            move = self._newton_step(direction)
            self.failures = 0 if move else self.failures + 1
            self.pause = min(self.failures // 2, _LONGEST_PAUSE)
        else:
            self.pause = 0 if move else self.pause - 1
        move = move or self._damped_step()
        move.inner_iterations = self.directions.iterations - before
        ratio = min(self.state.trial.residual_norm / residual, 1.0)
        is_short = move.direction != "newton" or move.step_length < self.longest
        is_slow = ratio > _SLOW_IF_SHORT if is_short else ratio > _SLOW_IF_FULL and self.longest == 1
        self.watchdog.poor_steps = self.watchdog.poor_steps + 1 if is_slow else 0
        self.forcing = max(min(_LOOSEST, _FORCING_FACTOR * ratio**2), _TIGHTEST)
        return move

    def _newton(self, forcing: float) -> Direction | None:
        goal = self.tolerance.inner_target()
        least = goal / self.state.point.residual_norm
        direction, proof = self.directions.newton(max(forcing, least), goal), max(_PROOF, least)
        if direction.length > _HUGE * self.state.extent and direction.relative_residual > proof:
            if direction.relative_residual <= forcing:
                direction = self.directions.newton(proof, goal)
            if not direction.relative_residual <= proof:
                return None
        if not direction.relative_residual < _USEFUL:
            return None
        self.longest = min(1.0, self.state.longest_fraction(self.directions.step))
        return direction

    def _newton_step(self, direction: Direction | None) -> Move | None:
        state = self.state
        if direction is None or (self.theta and not self._passes_angle_test(direction, self.theta)):
            return None
        # On a compact manifold a step that had to be cut far back is a sign of a singular system.
        last = (
            min(self.longest, _SHORTEST)
            if state.is_bounded
            else self.longest * (_DEEPEST if self._is_damping_dear else self._least_fraction)
        )
        if (alpha := self._armijo(direction, self.longest, last)) is None:
            return None
        is_short = alpha < _SHORTEST * self.longest
        self._least_fraction = min(2 * alpha / self.longest, _SHORTEST) if is_short else _DEEPEST
        is_poor = alpha < _SHORTEST and state.trial.residual_norm > _SLOW_IF_FULL * state.point.residual_norm
        return None if state.is_bounded and is_poor else self._move(direction, alpha)

    def _look_ahead(self) -> Move | None:
        state, goal, directions = self.state, _LOOK_AHEAD_GAIN * self.state.point.residual_norm, []

        def whole_step() -> bool:
            if (direction := self._newton(_LOOK_AHEAD_FORCING)) is None:
                return False
            directions.append(direction)
            return state.try_step(self.directions.step, self.longest)

        if not self.watchdog.succeeds(state, whole_step, lambda: state.trial.residual_norm < goal):
            return None
        self.failures = 0
        return self._move(directions[-1]._replace(kind="look-ahead"), self.longest)

    def _damped_step(self) -> Move:
        state, residual = self.state, self.state.point.residual_norm
        for _ in range(_RESCALINGS):
            direction = self.directions.levenberg_marquardt(
                self.damping * residual / state.extent, self._budget
            )
            self._is_damping_dear = self._budget is not None and direction.iterations >= self._budget
            promised = 1 - direction.relative_residual**2
            if promised > _NOTHING or state.is_bounded:
                break
            # The zero may lie at a far larger scale than the start.
            self.damping *= _SLIGHT_DAMPING
        if not promised > _NOTHING:
            raise self._stuck()
        first = min(1.0, state.longest_fraction(self.directions.step))
        alpha = self._armijo(direction, first, first) or self._corrected(first, promised)
        alpha = alpha or self._armijo(direction, first / 2, SMALLEST_STEP * first)
        if alpha is None:
            raise self._stuck()
        gained = 1 - (state.trial.residual_norm / residual) ** 2
        if alpha < 1 or gained < _POOR * promised:
            self.damping *= 2 / math.sqrt(alpha) if alpha < 1 else 1.5
        elif gained > _GOOD * promised and (self.damping > _SLIGHT_DAMPING or not state.is_bounded):
            self.damping /= 2
        return self._move(direction, alpha)

    def _corrected(self, alpha: float, promised: float) -> float | None:
        """A step that left a curved valley of φ is led back into it by strongly damped ones."""
        state = self.state
        if not math.isfinite(state.trial.residual_norm) or promised < _WORTH_CORRECTING:
            return None
        origin, step = state.snapshot(), self.directions.step.copy()
        for _ in range(_CORRECTIONS):
            state.accept()
            self.directions.levenberg_marquardt(state.point.residual_norm / state.extent)
            if not state.try_step(
                self.directions.step, min(1.0, state.longest_fraction(self.directions.step))
            ):
                break
            if 1 - (state.trial.residual_norm / origin.residual_norm) ** 2 > _MENDED * promised:
                mended = state.trial.x.copy()
                state.return_to(origin)
                state.trial.x[:] = mended
                state.try_point()
                return alpha
            if state.trial.residual_norm > 0.5 * state.point.residual_norm:
                break
        state.return_to(origin)
        self.directions.step[:] = step
        return None

    def recover(self, stall: Stalled) -> Move:
        """A minimum of φ that is no zero says nothing about the rest of the manifold: jump, a few times."""
        state = self.state
        # With equations in very different units, φ can reject every step although Newton's method converges.
        if stall.status is Status.STEP_TOO_SMALL and (move := self._look_ahead()) is not None:
            return move
        if self.escapes < _ESCAPES and stall.status is Status.STATIONARY:
            self.escapes += 1
            step = state.random_tangent(self.directions.step)
            length = min(self.escapes * state.extent, state.longest_fraction(step))
            self.damping, self.failures, self.pause = 1.0, 0, 0
            if state.try_step(step, length):
                return Move("escape", 1.0, length, 0, "none", None)
        raise stall
