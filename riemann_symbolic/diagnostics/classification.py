"""What kind of critical point a point is, from the extreme eigenvalues of the derivative there."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..errors import DataError
from ..native.blas import limited_blas
from ..results.result import Result
from ..runtime.instance import Instance
from ..runtime.model import Model, constraints_of, instance_of
from ..runtime.variables import Ambient
from .criticality import NEAR, is_critical
from .spectrum import ROUNDING, End, Spectrum

# Curvature that the point's error could explain is called zero if it is this small beside its terms.
_FLAT = 1e-6

_MESSAGES = {
    "minimum": "The curvature is positive in every tangent direction.",
    "maximum": "The curvature is negative in every tangent direction.",
    "saddle": "The curvature is positive in some tangent directions and negative in others.",
    "degenerate": "An extreme eigenvalue is zero, as far as rounding and the accuracy of the point can tell, "
    "so second derivatives do not decide. A symmetry of the problem is the usual cause.",
    "not critical": "The field does not vanish here. Solve first, or with a smaller tol.",
    "not self-adjoint": "The field vanishes here, but its derivative is not self-adjoint, so it is no "
    "gradient. scipy.sparse.linalg.eigs on model.derivative(x) gives its eigenvalues.",
    "unresolved": "The sign of an extreme eigenvalue could not be established: the eigenvalue iteration did "
    "not converge, or the point is not accurate enough. If it came from a solver, try a smaller tol.",
}


@dataclass(frozen=True, repr=False)
class Classification:
    """`kind` is "minimum", "maximum", "saddle" or "degenerate", or else the reason for none of these:
    "not critical", "not self-adjoint" or "unresolved".

    `smallest` and `largest` estimate the extreme eigenvalues on the tangent space from the inside. An
    eigenvalue lies within the stated error of each. They are NaN if they were not computed.
    """

    kind: str
    residual_norm: float
    smallest: float = math.nan
    largest: float = math.nan
    smallest_error: float = math.nan
    largest_error: float = math.nan

    def __repr__(self) -> str:
        lines = [f"{self.kind}: {_MESSAGES[self.kind]}", f"residual_norm        {self.residual_norm:.2e}"]
        if not math.isnan(self.smallest):
            lines.append(f"smallest eigenvalue  {self.smallest:.10g} ± {self.smallest_error:.1e}")
            lines.append(f"largest eigenvalue   {self.largest:.10g} ± {self.largest_error:.1e}")
        return "\n  ".join(lines)


def classify(model: Model, x: Ambient | Result) -> Classification:
    """Say whether x is a minimum, a maximum, a saddle or degenerate, without forming the Hessian.

    A field with a self-adjoint derivative is treated as a gradient.
    """
    instance = instance_of(model)
    instance.require_whole("rs.classify")
    if constraints_of(model) is not None:
        raise DataError("classify takes no problem with constraints; minimize tests the curvature itself")
    with np.errstate(all="ignore"), limited_blas(keep_numpy_threads=instance.binding.prefers_blas):
        return _Classifier(instance, x.x if isinstance(x, Result) else x).classification()


class _Classifier:
    def __init__(self, instance: Instance, x: Ambient) -> None:
        self.instance, self.manifolds = instance, instance.variables.factors
        self.point = point = instance.at(instance.variables.nearest(x, "the point"))
        sizes = [f.length_scale(block) for f, block in zip(self.manifolds, point.blocks, strict=True)]
        self.length = math.hypot(*sizes)
        if not all(factor.is_bounded for factor in self.manifolds):
            # The origin is no special point of an unbounded space.
            self.length = max(self.length, 1.0)
        self.spectrum = Spectrum(instance, point, self.length)

    def classification(self) -> Classification:
        spectrum, residual = self.spectrum, self.point.residual_norm
        if spectrum.probe is None:
            return Classification("degenerate", residual)
        image = spectrum.apply(spectrum.probe)
        if not (math.isfinite(residual) and np.isfinite(image).all()):
            raise DataError("the field or its derivative is not finite at the point")
        size = float(np.linalg.norm(image))
        if not is_critical(self.instance, self.point.x):
            return Classification("not critical", residual)
        self.point.adjoint(spectrum.probe, mirror := np.empty_like(image))
        # Off a zero, the projection alone adds an asymmetry of the size of the field.
        allowed = 1e-8 * size + (ROUNDING * self.point.ambient_norm + 10 * residual) / self.length
        if np.linalg.norm(image - mirror) > allowed:
            return Classification("not self-adjoint", residual)

        low, high = spectrum.ends()
        if self._sign(high) == -1 and self._sign(low) != -1:
            low = spectrum.refined(low)
        elif self._sign(high) != -1:
            high = spectrum.refined(high)
        errors = [end.residual + end.noise for end in (low, high)]
        return Classification(self._kind(low, high), residual, low.value, -high.value, *errors)

    def _kind(self, low: End, high: End) -> str:
        signs = [self._sign(low), self._sign(high)]
        if signs == [-1, -1]:
            return "saddle"
        if 1 in signs:
            return "minimum" if signs[0] == 1 else "maximum"
        return "unresolved" if None in signs else "degenerate"

    def _sign(self, end: End) -> int | None:
        """Of the least eigenvalue at the nearby critical point. One direction proves it negative."""
        if end.value >= -end.noise and not self.spectrum.is_settled(end):
            return None
        if abs(end.value) <= end.noise:
            return 0
        # The critical point may be as far away as this, and the curvature must hold up until there.
        reach = self.point.residual_norm / abs(end.value)
        if reach < 0.1 * self.length and all(self._holds_up(end, t) for t in (reach, -reach)):
            return 1 if end.value > 0 else -1
        is_flat = reach < NEAR * self.length or abs(end.value) <= _FLAT * end.scale
        return 0 if is_flat and self.spectrum.is_settled(end) else None

    def _holds_up(self, end: End, distance: float) -> bool:
        point = self.point
        step = point.layout.blocks(point.apply("to_tangent", distance * end.vector, np.empty_like(point.x)))
        rows = zip(self.manifolds, point.blocks, step, strict=True)
        moved = self.instance.at([factor.retract(x, v, factor.retractions[0]) for factor, x, v in rows])
        v = moved.project(end.vector, np.empty_like(point.x))
        curvature = end.sign * moved.product(v, np.empty_like(v)) / (v @ v)
        return bool(abs(curvature - end.value) < 0.25 * abs(end.value))
