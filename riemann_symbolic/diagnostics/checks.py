"""Tests a model's derivatives and retractions against its own values."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import DataError
from ..manifolds import Manifold
from ..results.result import Result
from ..runtime.model import Model, instance_of
from ..runtime.variables import Ambient, Seed
from .taylor import compare_slope

_RELATIVE = 1e-8
# As a share of the point, a step on which a retraction's terms of higher order show.
_STEP = 0.2


@dataclass(frozen=True)
class Verdict:
    """One check: it passes if `error` is at most `tolerance`.

    `slope` is the order of a Taylor remainder: 2 or more if the derivative is right, 1 if it is wrong, and
    None if the remainder is only rounding error or the check is not of that kind.
    """

    error: float
    tolerance: float
    slope: float | None = None

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance

    def __bool__(self) -> bool:
        return self.passed


@dataclass(frozen=True, repr=False)
class Report:
    """Verdicts by name. It is true if all have passed."""

    verdicts: dict[str, Verdict]

    @property
    def passed(self) -> bool:
        return all(self.verdicts.values())

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = [f"Derivative checks {'passed' if self else 'FAILED'}; errors are relative"]
        for name, verdict in self.verdicts.items():
            line = f"{name:20}{'ok' if verdict else 'FAILED':8}error {verdict.error:.1e}"
            line += f", tolerance {verdict.tolerance:.1e}"
            line += "" if verdict.slope is None else f", Taylor slope {verdict.slope:.2f}"
            lines.append(line + (" (too small to tell from rounding)" if verdict.tolerance > 0.1 else ""))
        return "\n  ".join(lines)


def check_derivatives(model: Model, x: Ambient | Result | None = None, *, seed: Seed = 0) -> Report:
    """Check the gradient, the covariant derivative, its adjoint and the retractions at x.

    The default is a random point.
    """
    instance_of(model).require_whole("rs.check_derivatives")
    rng, manifold = np.random.default_rng(seed), model.manifold
    x = manifold.random_point(rng) if x is None else x.x if isinstance(x, Result) else x
    with np.errstate(all="ignore"):
        # A stream of its own, in case x was drawn from the same seed.
        return Report(_Checks(model, x, rng.spawn(1)[0]).verdicts())


class _Checks:
    """Points and tangents are flat real vectors here, so that they can be added."""

    def __init__(self, model: Model, x: Ambient, rng: np.random.Generator) -> None:
        self.model, self.manifold, self.rng = model, model.manifold, rng
        self.instance = instance_of(model)
        self.variables, self.layout = self.instance.variables, self.instance.binding.layout
        self.x = self.variables.wrap(self.variables.nearest(x, "the point"))
        self.field = self._field(self.x)
        if not (
            np.isfinite(self.field).all()
            and (not self.instance.has_cost or math.isfinite(model.cost(self.x)))
        ):
            raise DataError("the expression is not finite at the point; pass an x inside its domain")
        self.operator = model.derivative(self.x)
        self.v, self.w = (self._flat(self.manifold.random_tangent(self.x, rng)) for _ in range(2))
        pairs = zip(self.variables.factors, self.variables.unwrap(self.x, "the point"), strict=True)
        self.length = math.hypot(*(factor.length_scale(block) for factor, block in pairs)) or 1.0
        self.field_norm = self._norm(self.field)
        self.uphill = self._project(self.x, self.field / (self.field_norm or 1.0))
        nearby = (self._field(self._moved(self.v, k * 1e-14 * self.length)) for k in range(1, 9))
        changes = [self._norm(np.nan_to_num(field - self.field)) for field in nearby]
        # A field that is all rounding error can come out the same at every one of these points.
        rounding = math.ulp(self.instance.at(self.variables.unwrap(self.x, "the point")).ambient_norm)
        self.noise = 100 * max(rounding, *changes)

    def verdicts(self) -> dict[str, Verdict]:
        operator, noise = self.operator, self.noise / self.length
        v, w = (operator.to_vector(self._shaped(u)) for u in (self.v, self.w))
        image, back = operator.matvec(v), operator.rmatvec(w)
        if not (np.isfinite(image).all() and np.isfinite(back).all()):
            return {"derivative": Verdict(math.inf, 0.0)}
        tangent = operator.to_tangent(image)
        form = self._inner(self.x, self._flat(tangent), self.w)
        size = float(max(np.linalg.norm(image), np.linalg.norm(back)))
        normal = self._norm(self.field - self._project(self.x, self.field))
        verdicts = {
            "field tangency": _relative(normal, self.field_norm, self.noise),
            "derivative tangency": _relative(
                np.linalg.norm(image - operator.to_vector(tangent)), size, noise
            ),
            "derivative": self._taylor(self._koszul, form, noise),
            "adjoint": _relative(abs(form - v @ back), size, noise),
        }
        if self.instance.has_cost:
            # Along a random direction alone, the slope of the cost vanishes in high dimensions.
            way = (self.v + 2 * self.uphill) / 3
            slope = self._inner(self.x, self.field, way)
            gradient = self._taylor(lambda t: self.model.cost(self._moved(way, t)), slope, self.noise)
            symmetry = _relative(abs(form - v @ operator.matvec(w)), size, noise)
            verdicts = {"gradient": gradient, **verdicts, "symmetry": symmetry}
        return verdicts | self._retraction_verdicts()

    def _retraction_verdicts(self) -> dict[str, Verdict]:
        """The worst of all retractions, of all variables."""
        velocities, landings = [], []
        blocks = (self.layout.blocks(u) for u in (self._flat(self.x), self.v))
        for factor, x, v in zip(self.variables.factors, *blocks, strict=True):
            for name in factor.retractions:
                velocities.append(self._velocity(factor, name, x, v))
                landings.append(_landing(factor, name, x, v))
        return {"retraction": _worst(velocities), "retraction's range": _worst(landings)}

    def _velocity(self, factor: Manifold, name: str, x: np.ndarray, v: np.ndarray) -> Verdict:
        """Whether it is x + t·v to first order, as seen along a direction that need not be tangent."""
        size = float(np.linalg.norm(v))
        probe = factor.gaussian(self.rng)
        probe = probe / np.linalg.norm(probe) + v / (size or 1.0)
        rounding = 100 * math.ulp(float(np.linalg.norm(x)))
        offset = _relative(
            np.linalg.norm(factor.retract(x, 0 * v, name) - x), float(np.linalg.norm(x)), rounding
        )
        if not (offset and size):
            return offset
        found = compare_slope(
            lambda t: np.vdot(probe, factor.retract(x, t * v, name)).real,
            claimed := np.vdot(probe, v).real,
            self.length,
        )
        return _relative(abs(claimed - found.slope), size, found.uncertainty, found.order)

    def _taylor(self, function: Callable[[float], float], slope: float, noise: float) -> Verdict:
        def sample(t: float) -> float:
            try:
                return function(t)
            except (DataError, np.linalg.LinAlgError):
                # The step has left the domain.
                return math.nan

        found = compare_slope(sample, slope, self.length)
        size = max(abs(slope), abs(found.slope))
        return _relative(abs(slope - found.slope), size, found.uncertainty + noise, found.order)

    def _koszul(self, t: float) -> float:
        """A function whose slope at 0 is ⟨∇X·v, w⟩ by Koszul's formula, which needs only the metric.

        Unlike the second derivative of a cost, it holds for any field, at any point, with any retraction.
        The vectors v, w and z = X/‖X‖ are extended to fields by projection.
        """
        v, w, z, against = self.v, self.w, self.uphill, self._against
        y = self._moved(v, t)
        field, moved_w = self._field(y), self._project(y, w)
        total = self._inner(y, field, moved_w) + against(field, w) - against(moved_w, self.field)
        for sign, way, other in ((1, z, w), (-1, w, z)):
            y = self._moved(way, t)
            a, b = self._project(y, v), self._project(y, other)
            total += sign * self.field_norm * (self._inner(y, a, b) - against(a, other) - against(b, v))
        return total / 2

    def _against(self, u: np.ndarray, tangent: np.ndarray) -> float:
        """The metric at x between a tangent and the part of u that moves the point."""
        blocks = self.variables.without_changes_of_basis(self.x, self._shaped(u))
        return self._inner(self.x, self._flat(blocks), tangent)

    def _flat(self, value: Ambient) -> np.ndarray:
        blocks = value.values() if isinstance(value, dict) else [value]
        pairs = zip(blocks, self.variables.factors, strict=True)
        return self.layout.join([np.reshape(block, factor.shape) for block, factor in pairs])

    def _shaped(self, vector: np.ndarray) -> Any:
        return self.variables.wrap(self.layout.blocks(vector))

    def _field(self, y: Ambient) -> np.ndarray:
        return self._flat(self.model.field(y))

    def _moved(self, way: np.ndarray, t: float) -> Ambient:
        return self.manifold.retract(self.x, self._shaped(t * way))

    def _project(self, y: Ambient, u: np.ndarray) -> np.ndarray:
        return self._flat(self.manifold.project(y, self._shaped(u)))

    def _inner(self, y: Ambient, u: np.ndarray, v: np.ndarray) -> float:
        return self.manifold.inner(y, self._shaped(u), self._shaped(v))

    def _norm(self, u: np.ndarray) -> float:
        return math.sqrt(self._inner(self.x, u, u))


def _landing(factor: Manifold, name: str, x: np.ndarray, v: np.ndarray) -> Verdict:
    """Whether a step that is not small ends on the manifold. v is at most a unit long, in the metric."""
    y = factor.retract(x, _STEP * (factor.length_scale(x) if factor.has_ambient_metric else 1) * v, name)
    return _relative(np.linalg.norm(factor.normalize(y) - y), float(np.linalg.norm(y)), 0.0)


def _worst(verdicts: list[Verdict]) -> Verdict:
    return max(verdicts, key=lambda verdict: (not verdict, verdict.error))


def _relative(error: Any, size: float, noise: float, slope: float | None = None) -> Verdict:
    size = size or noise or 1.0
    return Verdict(float(error / size), float(_RELATIVE + noise / size), slope)
