"""The verdict on a large problem, whose correction comes from an iterative solve."""

from __future__ import annotations

import math

import numpy as np

from ..state import State, Vector
from . import noise as noises
from . import rounding
from .correction import SHALLOW, Depth, NewtonEquation, Solve, is_damped, is_flat, relative_size
from .entries import Entries
from .noise import SIGNIFICANT, Noise
from .rounding import EPSILON, FLOOR, LIMIT
from .tolerance import Tolerance
from .verdict import NOT_JUDGED, Verdict, settled, undecided

# An iterative solve approaches the correction from below.
NEGLIGIBLE = SHALLOW * LIMIT


class Iteratively:
    def __init__(
        self, state: State, tolerance: Tolerance, equation: NewtonEquation, noise: Noise | None = None
    ) -> None:
        self.state, self._tolerance, self._equation, self._noise = state, tolerance, equation, noise
        # That of the first correction.
        self._solve: Solve | None = None

    def last_step(self) -> Verdict:
        """A Newton step that is solved deeply enough to estimate the error too, which saves a solve."""
        step = self._correction(self.state.point.field, self._tolerance.target(), self._tolerance.floor())
        if step is None or (error := self._error(step)) ** 2 > rounding.TIGHT:
            return NOT_JUDGED
        return Verdict(False, error, correction=step, solve=self._solve)

    def verdict(self, known_error: float, excuses_tails: bool) -> Verdict:
        state, tolerance, field = self.state, self._tolerance, self.state.point.field
        if state.point.residual_norm == 0:
            return Verdict(True, 0.0)
        sensitivity = tolerance.sensitivity(fresh=True)
        share = max(tolerance.floor(), tolerance.target()) / sensitivity if sensitivity else FLOOR
        entries = Entries(state, share if tolerance.tol is None else FLOOR, self._noise)
        if (unresolved := entries.unresolved()) is not None:
            # Where entries have no common unit, tails cannot be told from entries in small ones.
            may_be_tails = excuses_tails or all(manifold.has_one_unit for manifold in state.manifolds)
            if not (unresolved.are_excused and may_be_tails):
                return Verdict(False, entries=unresolved)
        is_above = entries.above_rounding()
        del entries

        if (bound := self._equation.error_bound()) <= LIMIT:
            return Verdict(True, bound)
        verdict = self._by_solving(True) if known_error > NEGLIGIBLE else Verdict(True, known_error)
        is_hidden = (
            0 < state.layout.span.masked_norm(field, is_above) < SHALLOW**2 * state.point.residual_norm
        )
        if is_hidden and verdict.is_settled and verdict.objection is None:
            # The rounding errors of stiff rows hide these from that solve.
            soft = self._by_solving(is_above)
            verdict = soft if soft.objection or not soft.is_settled else verdict
        return verdict._replace(solve=self._solve)

    def correction(self) -> tuple[Vector, Vector] | None:
        state, floor = self.state, self._tolerance.floor()
        if state.point.residual_norm > floor:
            target = max(floor, math.sqrt(rounding.TIGHT) * state.point.residual_norm)
            step = self._correction(state.point.field, target, target)
        else:
            step = self._by_solving(True).correction if state.point.residual_norm else None
            step = np.zeros_like(state.point.x) if step is None else step
        return None if step is None else (step, rounding.scales(state))

    def _error(self, step: Vector) -> float:
        error = relative_size(self.state, step, rounding.scales(self.state, of_spread=True))
        return math.inf if error > rounding.SINGULAR_LIMIT or is_damped(self.state, step) else error

    def _by_solving(self, mask: Vector | bool) -> Verdict:
        """For these entries of the field."""
        state, floor = self.state, self._tolerance.floor() if mask is True else math.inf
        if (step := self._correction(state.point.field * mask, math.inf, floor)) is None:
            return undecided()
        if (error := self._error(step)) <= NEGLIGIBLE:
            # A flat variable's entries may have offsets of their own, so it gets all the digits at hand.
            is_wanted = error > SIGNIFICANT * FLOOR and any(manifold.is_flat for manifold in state.manifolds)
            return Verdict(True, error, correction=step if is_wanted else None)
        if self._is_degenerate(step):
            return Verdict(True, is_degenerate=True)
        if self._noise is None and state.point.residual_norm > floor:
            return Verdict(False, is_premature=True)

        noise = self._noise = self._noise or noises.measure(state, is_thorough=False)
        sample = sum(noise.fields[1:], noise.fields[0]) * mask
        if (doubt := self._correction(sample, math.inf, math.inf)) is None:
            return undecided()
        scales = self._scales(sample, doubt)
        error, blur = (relative_size(state, vector, scales) for vector in (step, doubt))
        if error > SIGNIFICANT * blur + FLOOR:
            return Verdict(False, error, None, step, noise.cost)
        pairs = (error, step), (blur, doubt)
        errors = [size for size, vector in pairs if size <= LIMIT or not is_flat(state, vector, size)]
        return settled(max(errors, default=math.nan))._replace(is_degenerate=len(errors) < len(pairs))

    def _is_degenerate(self, step: Vector) -> bool:
        """Whether it lies in flat directions, and needs no samples of the noise to be explained."""
        state, size = self.state, relative_size(self.state, step, rounding.scales(self.state))
        slope = abs(state.space.dot(step, state.point.field)) / math.sqrt(state.space.dot(step, step))
        # Near a singular solution each further digit takes many steps, and dear solves.
        is_near = size <= rounding.SINGULAR_LIMIT and all(
            manifold.has_one_unit for manifold in state.manifolds
        )
        return (is_near or slope <= FLOOR * state.point.ambient_norm) and is_flat(state, step, size)

    def _scales(self, sample: Vector, doubt: Vector) -> Vector:
        """A flat variable near zero has the size at which it would match the other terms of its equations."""
        state, scales = self.state, rounding.scales(self.state)
        terms = np.abs(rounding.response(state, 1, rounding.sizes(state)))
        for manifold, part in zip(state.manifolds, state.parts, strict=True):
            if not manifold.is_flat:
                continue
            # One that is zero to rounding has no digits to lose, even where those terms cancel.
            is_zero = manifold.span.norm(state.point.x[part]) <= SIGNIFICANT**2 * manifold.span.norm(
                doubt[part]
            )
            effects = np.zeros_like(terms)
            effects[part] = 1
            np.abs(rounding.response(state, 2, effects), out=effects)
            match = state.space.dot(effects, terms + is_zero * np.abs(sample) / EPSILON)
            scales[part] = np.fmax(scales[part], np.float64(match) / state.space.dot(effects, effects))
        return scales

    def _correction(self, field: Vector, target: float, floor: float) -> Vector | None:
        state, step = self.state, np.empty_like(field)
        with state.space.borrow(1) as (tangent,):
            depth = Depth(state, state.point.project(field, tangent), target, floor)
            solve = self._equation.correct(tangent, step, depth)
        if solve is None:
            return None
        self._solve = self._solve or solve
        return step
