"""What a solver returns."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ..errors import DataError
from ..guesses import RESULT_NAMES, no_attribute
from ..native.store import write_atomically
from ..runtime.constraints import KINDS, Multipliers
from ..runtime.variables import Ambient
from . import multiplier_files
from .archive import FORMAT, opened, packed, require_replaceable
from .row_files import Extent


class Status(Enum):
    """Why a run ended. Only CONVERGED is a success."""

    CONVERGED = "converged"
    STATIONARY = "stationary"
    STEP_TOO_SMALL = "step_too_small"
    SINGULAR = "singular"
    UNBOUNDED = "unbounded"
    INFEASIBLE = "infeasible"
    NON_FINITE = "non_finite"
    MAX_ITERATIONS = "max_iterations"
    MAX_TIME = "max_time"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"


MESSAGES = {
    Status.CONVERGED: "The residual meets the tolerance.",
    Status.STATIONARY: "Stopped at a stationary point of the merit function ½‖X‖² that is not a zero of the "
    "field. Try another start; the field may have no zero.",
    Status.STEP_TOO_SMALL: "The step became too small to make progress. The expression may not be smooth "
    "here, or tol may be below what rounding allows.",
    Status.SINGULAR: 'The Newton equation could not be solved. method="auto" survives singular systems.',
    Status.UNBOUNDED: "The iterates diverge: the cost is unbounded below, or the solution lies at infinity "
    "or on the boundary of the manifold.",
    Status.INFEASIBLE: "No feasible point was found: result.x is a local minimum of the violation. If the "
    "constraints are linear or convex in a flat space, there is none; otherwise try a start that meets them.",
    Status.NON_FINITE: "The cost, the field or its derivative is not finite (NaN or infinity). Look for a "
    "logarithm, root or division outside its domain, and start inside it.",
    Status.MAX_ITERATIONS: "The iteration limit was reached. Raise max_iterations, or "
    "continue from result.x.",
    Status.MAX_TIME: "The time limit was reached. Raise max_time, or continue from result.x.",
    Status.STOPPED: "The callback stopped the run.",
    Status.INTERRUPTED: "Interrupted; result.x is the best point so far.",
}


@dataclass(frozen=True, slots=True)
class Step:
    """One iteration. `residual_norm` and `fun` are those of the point it reached."""

    # "newton", "gradient", "levenberg-marquardt", "look-ahead", "escape", "trust-region boundary",
    # "negative curvature", "subspace", "boundary entries" or "zeros"
    direction: str
    # The multiple α of the direction that was taken, and the length of that step in the metric.
    step_length: float
    step_norm: float
    residual_norm: float
    fun: float
    inner_iterations: int
    linear_solver: str
    preconditioner: str | None


@dataclass(frozen=True, slots=True)
class Setup:
    """What became of a preconditioner during a step, which is counted from 1."""

    step: int
    preconditioner: str
    # "built", "reused", "refreshed", "refused" (for memory or time), "failed" or "dropped"
    outcome: str
    detail: str
    seconds: float


@dataclass(frozen=True)
class Iterate:
    """What a callback is given after each step."""

    x: Ambient
    fun: float
    residual_norm: float
    nit: int
    step: Step


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """`fun` is the cost, or ½‖X‖² for a field. `nmatvec` counts products with ∇X and its adjoint."""

    x: Ambient
    status: Status
    message: str
    fun: float
    residual_norm: float
    nit: int
    nfev: int
    nmatvec: int
    history: list[Step] = field(default_factory=list)
    initial_residual_norm: float = float("nan")
    time: float = 0.0
    setups: list[Setup] = field(default_factory=list)
    # Seconds by phase. They add up to `time`.
    timings: dict[str, float] = field(default_factory=dict)
    advice: list[str] = field(default_factory=list)
    # The largest |h| or max(0, g); and λ and μ with grad f + Σ λ·grad h + Σ μ·grad g = 0.
    violation: float = 0.0
    multipliers: Multipliers = field(default_factory=lambda: {kind: [] for kind in KINDS})
    # What was chosen before the first step, in words.
    plan: dict[str, str] = field(default_factory=dict)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            raise no_attribute("a Result", name, RESULT_NAMES, dir(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The pickles of earlier releases have no plan."""
        vars(self).update({"plan": {}} | state)

    @property
    def success(self) -> bool:
        return self.status is Status.CONVERGED

    def __repr__(self) -> str:
        used = ", ".join(dict.fromkeys(step.preconditioner or "none" for step in self.history)) or "none"
        violation = f"  violation      {self.violation:.2e}\n" if any(self.multipliers.values()) else ""
        return (
            f"Result: {self.status.name}. {self.message}\n"
            f"  fun            {self.fun:.15g}\n"
            f"  residual_norm  {self.residual_norm:.2e}\n{violation}"
            f"  work           {self.nit} iterations, {self.nfev} evaluations, "
            f"{self.nmatvec} products, {self.time:.3g} s\n"
            f"  preconditioner {used}"
        ) + "".join(f"\n  advice         {line}" for line in self.advice)

    def report(self) -> str:
        """The summary, the plan, where the time went, and what became of each preconditioner."""
        lines = [repr(self), *["Plan"] * bool(self.plan)]
        lines += [*(f"  {choice:15}{words}" for choice, words in self.plan.items()), "Time"]
        for phase, seconds in sorted(self.timings.items(), key=lambda item: -item[1]):
            lines.append(f"  {phase:15}{seconds:8.3f} s {seconds / (self.time or 1.0):5.0%}")
        lines.append("Preconditioners" if self.setups else "No preconditioner was set up")
        for (name, outcome, detail), group in groupby(
            self.setups, lambda s: (s.preconditioner, s.outcome, s.detail)
        ):
            alike = list(group)
            when = (
                f"step {alike[0].step}" if len(alike) == 1 else f"{len(alike)} times to step {alike[-1].step}"
            )
            lines.append(f"  {when:22}{name:13}{outcome:10}{sum(s.seconds for s in alike):7.3f} s  {detail}")
        return "\n".join(lines)

    def plot(self, ax: Any = None) -> Any:
        """Draw the residual by iteration, marked by the kind of direction, and return the axes."""
        try:
            from matplotlib import pyplot
            from matplotlib.ticker import MaxNLocator
        except ImportError:
            raise ImportError(
                'result.plot() needs matplotlib: install the "plot" extra, or matplotlib itself'
            ) from None
        ax = ax or pyplot.subplots(layout="constrained")[1]
        residuals = [self.initial_residual_norm, *(step.residual_norm for step in self.history)]
        ax.plot(residuals, color="0.6", marker=".", zorder=1)
        for kind in dict.fromkeys(step.direction for step in self.history):
            places = [k for k, step in enumerate(self.history, 1) if step.direction == kind]
            ax.scatter(places, [residuals[k] for k in places], label=kind, s=24)
        ax.set(xlabel="iteration", ylabel="residual norm", title=self.status.name.lower().replace("_", " "))
        ax.set_yscale("log" if any(r > 0 for r in residuals) else "linear")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        if self.history:
            ax.legend()
        return ax

    def gather(self) -> Result | None:
        """With `rs.Rows` it is collective, and gives all rows on rank 0 and None elsewhere."""
        return self

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write an .npz file, under exactly this name. Only an earlier result is ever replaced."""
        path = Path(path)
        require_replaceable(path)
        write_atomically(path.resolve(), self._archive())
        return path

    def _archive(self, **more: object) -> bytes:
        header = {f.name: getattr(self, f.name) for f in dataclasses.fields(Result) if f.name != "x"}
        header |= {
            "status": self.status.value,
            "history": [dataclasses.asdict(step) for step in self.history],
            "setups": [dataclasses.asdict(setup) for setup in self.setups],
            "multipliers": {kind: len(values) for kind, values in self.multipliers.items()},
            "variables": list(self.x) if isinstance(self.x, dict) else None,
        }
        arrays: dict[str, Any] = {"x": self.x}
        if isinstance(self.x, dict):
            arrays = {f"x{k}": block for k, block in enumerate(self.x.values())}
        arrays |= multiplier_files.to_arrays(self.multipliers)
        return packed(header | more, arrays)


def with_blocks(result: Result, blocks: Mapping[str, np.ndarray]) -> Result:
    """A plain result, in which these variables have other values. A single one may have any name."""
    x = {**result.x, **blocks} if isinstance(result.x, dict) else next(iter(blocks.values()), result.x)
    return Result(x, **{f.name: getattr(result, f.name) for f in dataclasses.fields(Result) if f.name != "x"})


def read_result(path: str | os.PathLike[str]) -> tuple[Result, dict[str, Extent]]:
    """Without the variables that were split, and where those lie."""
    with opened(path) as (header, arrays):
        if (version := header.pop("format")) > FORMAT:
            raise DataError(
                f"{path} has format {version}, and this release reads up to {FORMAT}; "
                "upgrade riemann_symbolic"
            )
        names = header.pop("variables")
        x = arrays["x"] if names is None else {name: arrays[f"x{k}"] for k, name in enumerate(names)}
        history = [Step(**step) for step in header.pop("history")]
        setups = [Setup(**setup) for setup in header.pop("setups", [])]
        header["multipliers"] = multiplier_files.from_arrays(arrays, header.get("multipliers", {}))
        extents = {name: Extent(**extent) for name, extent in header.pop("split", {}).items()}
        return Result(x, Status(header.pop("status")), history=history, setups=setups, **header), extents
