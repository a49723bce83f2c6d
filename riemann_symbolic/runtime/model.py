"""Problems that are ready to bind, and the models that binding gives."""

from __future__ import annotations

import dataclasses
import os
import threading
import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ..compiler.ir import Node
from ..compiler.ir import algebra as al
from ..compiler.ir.printing import Printer, printable
from ..compiler.program import Program
from ..distributed.communicator import Communicator
from ..errors import DataError
from ..native.blas import limited_blas
from ..native.spans import any_span, span_of
from . import module
from .admissibility import check_admissible
from .binding import Binding, Worked
from .constraints import Constraints, Formulas
from .data import bind_data
from .derivative import Derivative
from .instance import Instance
from .lagrangian import augmented
from .point import Point
from .probes import probe_operators
from .product_manifold import ProductManifold
from .rebinding import rebound_data, still_valid
from .rescaling import Units, rescaled, rescaled_values
from .rows import Rows
from .split import Split
from .spread.binding import SpreadBinding
from .spread.coverage import refuse
from .spread.data import Values, ranks_of, spread_data
from .spread.variables import SpreadVariables
from .statement import AS_DECLARED, Statement, Variant
from .variables import Ambient, Variables


class CompiledProblem:
    """A problem without its data. `rs.Problem` and `rs.load` both give one."""

    def __init__(self, statement: Statement) -> None:
        self._statement = statement
        self._programs: dict[Variant, tuple[Program, str]] = {}
        self._in_units: dict[frozenset[int], CompiledProblem] = {}
        self._formulas: dict[Variant, Formulas] = {}
        self._lock = threading.Lock()
        if any(parameter.has_operator for parameter in statement.parameters):
            # Only lowering shows whether an operator's entries are needed.
            list(self._lowered({}))

    def __reduce__(self) -> tuple[Any, ...]:
        return _problem_from_data, (self._statement.to_data(),)

    @property
    def name(self) -> str:
        return self._statement.name

    def _program(self, variant: Variant = AS_DECLARED) -> tuple[Program, str]:
        with self._lock:
            if variant not in self._programs:
                program = Program(self._statement.derive(variant))
                self._programs[variant] = program, module.module_text(self._statement, program)
            return self._programs[variant]

    def _rescaled(self, places: frozenset[int]) -> CompiledProblem:
        with self._lock:
            if places not in self._in_units:
                self._in_units[places] = CompiledProblem(rescaled(self._statement, places))
            return self._in_units[places]

    @cached_property
    def _negated(self) -> CompiledProblem:
        assert self._statement.cost is not None
        return CompiledProblem(dataclasses.replace(self._statement, cost=al.scale(-1, self._statement.cost)))

    @cached_property
    def _augmented(self) -> CompiledProblem:
        return CompiledProblem(augmented(self._statement))

    def _constraints(self, values: dict[Node, Any], sizes: dict[str, int]) -> Constraints:
        variant = self._statement.variant(sizes)
        with self._lock:
            if variant not in self._formulas:
                self._formulas[variant] = Formulas(self._statement, variant)
        return Constraints(
            self._formulas[variant], values, sizes, lambda *data: Model(self._augmented, *data)._instance
        )

    def _lowered(self, sizes: Mapping[str, int]) -> Iterator[Node]:
        """All that is computed for the cost or the field, for the constraints and for the manifolds."""
        statement = self._statement
        program = self._program(statement.variant(sizes) if sizes else AS_DECLARED)[0]
        for routine in program.routines.values():
            yield from routine.outputs
        for manifold in statement.manifolds:
            yield from program.lower(list(manifold.expressions().values()), keep_sparse=True)
        if statement.constraints:
            yield from self._augmented._lowered(sizes)

    def _binding(
        self, variant: Variant, values: dict[Node, Any], sizes: dict[str, int], known: Worked | None
    ) -> Binding:
        program, text = self._program(variant)
        kind = SpreadBinding if any_span(sizes.values()).is_split else Binding
        return kind(program, module.import_kernels(text), dict(values), dict(sizes), known)

    def bind(self, /, **data: Any) -> Model:
        """Give each parameter, and any size that the data leaves open, by name. The data is copied."""
        if any(isinstance(value, Rows) for value in data.values()):
            return _bound_rows(self, data, ranks_of(data), {}, {})
        values, sizes = bind_data(self._statement, data)
        probe_operators(values, self._lowered(sizes))
        model = Model(self, values, sizes)
        check_admissible(self._statement, model._instance.binding, model._variables.factors)
        return model

    def generate(self, folder: str | os.PathLike[str] = "generated") -> Path:
        """Write `<folder>/<name>.py`, which `rs.load` reads, and return its path."""
        if self._statement.constraints:
            # The kernels that run are those of the subproblems.
            text = module.module_text(self._statement, self._augmented._program()[0])
            return module.export(text, self.name, folder)
        return module.export(self._program()[1], self.name, folder)

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}>"

    def __str__(self) -> str:
        lines = [f"Problem {printable(self.name)}", *module.description(self._statement)]
        return "\n  ".join(lines)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def latex(self) -> str:
        """The problem, its field and its covariant derivative, as an `aligned` environment."""
        rows = [
            f"{left} &= {right}" for left, right in module.equations(self._statement, Printer(latex=True))
        ]
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"


def _problem_from_data(data: dict[str, Any]) -> CompiledProblem:
    return CompiledProblem(Statement.from_data(data))


def load(path: str | os.PathLike[str]) -> CompiledProblem:
    """Open a module that `generate` wrote, in this release or an earlier one, without importing SymPy."""
    statement, is_untouched = module.read_statement(Path(path))
    if not is_untouched:
        warnings.warn(f"{path} has been edited; its kernels are rebuilt from its PROBLEM table", stacklevel=2)
    return CompiledProblem(statement)


class Model:
    """A problem with its data. It never changes, and may be shared by threads and sent to processes."""

    def __init__(
        self,
        problem: CompiledProblem,
        values: dict[Any, Any],
        sizes: dict[str, int],
        known: Worked | None = None,
    ) -> None:
        self._problem, statement = problem, problem._statement
        self._data = dict(values), dict(sizes)
        factors = [manifold.bound(values, sizes) for manifold in statement.manifolds]
        self._arguments = {node.name: value for node, value in values.items()}
        self._arguments |= {name: size for name, size in sizes.items() if name not in statement.derived_sizes}
        variant = statement.variant(sizes)
        binding = problem._binding(variant, values, sizes, known)
        kind = SpreadVariables if isinstance(binding, SpreadBinding) else Variables
        self._variables = kind(statement.variables, factors, binding.ranks)
        bind_pullback = partial(
            problem._binding, variant._replace(is_pullback=True), binding.parameters, sizes, known
        )
        in_units = partial(_in_units, problem, binding.parameters, sizes)
        self._instance = Instance(binding, self._variables, bind_pullback, in_units)
        self.manifold = ProductManifold(binding, self._variables)
        self._spare: dict[str, Any] = {}
        self._constraints = problem._constraints(*self._data) if statement.constraints else None

    def __reduce__(self) -> tuple[Any, ...]:
        return _bound, (self._problem, self._arguments)

    def __repr__(self) -> str:
        return f"<Model {self._problem.name!r} on {self.manifold}>"

    def rebind(self, /, **changed: Any) -> Model:
        """A new model with these parameters or sizes. It shares the rest, and what was worked out from it."""
        statement, (old_values, old_sizes) = self._problem._statement, self._data
        values, sizes = rebound_data(statement, old_values, old_sizes, changed)
        fresh = {node: value for node, value in values.items() if node.name in changed}
        probe_operators(fresh, self._problem._lowered(sizes))
        # A model that has been maximised has worked values out for that.
        models = [self, *filter(None, [vars(self).get("_negated")])]
        known = still_valid((b for model in models for b in model._instance.bindings), values, sizes)
        model = Model(self._problem, values, sizes, known)
        binding = model._instance.binding
        passed = [node for node in values if node.name not in changed and sizes == old_sizes]
        check_admissible(statement, binding, model._variables.factors, passed)
        return model

    @cached_property
    def _negated(self) -> Model:
        values, sizes = self._data
        known = still_valid(self._instance.bindings, values, sizes)
        return Model(self._problem._negated, dict(values), dict(sizes), known)

    def _evaluated(self, x: Ambient, read: Any) -> Any:
        # The last call's memory is used again; `pop` gives it to one thread only.
        point = self._instance.at(self._variables.unwrap(x, "the point"), self._spare.pop("point", None))
        result = read(point)
        self._spare["point"] = point
        return result

    def cost(self, x: Ambient) -> float:
        if not self._instance.has_cost:
            raise DataError("this problem is a vector field and has no cost; use model.field(x)")
        return self._evaluated(x, lambda point: point.cost)

    def field(self, x: Ambient) -> Ambient:
        """The tangent field at x; for a cost, its Riemannian gradient."""

        def read(point: Point) -> Ambient:
            if point.binding.program.has_coordinates:
                vector = point.apply("to_tangent", point.field, np.empty_like(point.field))
            else:
                vector = point.field.copy()
            return self._variables.wrap(point.layout.blocks(vector))

        return self._evaluated(x, read)

    def derivative(self, x: Ambient) -> Derivative:
        """The covariant derivative of the field at x; for a cost, its Riemannian Hessian."""
        return Derivative(self._instance.at(self._variables.on_manifold(x, "the point")), self._variables)

    def split(self, x: Ambient) -> Split:
        """The derivative at x, as a part that can be assembled and a matrix-free remainder."""
        return Split(self._instance.at(self._variables.on_manifold(x, "the point")))


class SpreadModel(Model):
    """Each rank holds its rows. Every method is collective, and takes and gives this rank's rows."""

    @property
    def rows(self) -> range | dict[str, range]:
        """The numbers of this rank's rows, by name if there are several variables."""
        sizes = [factor.rows for factor in self._variables.factors]
        ranges = [range(span_of(size).start, span_of(size).start + size) for size in sizes]
        return ranges[0] if len(ranges) == 1 else dict(zip(self._variables.names, ranges, strict=True))

    def __reduce__(self) -> NoReturn:
        raise TypeError("a model with rs.Rows cannot be pickled; bind it in each process")

    def rebind(self, /, **changed: Any) -> Model:
        """The sizes, and how they are split, stay as they are."""
        ranks = self._instance.binding.ranks
        assert isinstance(ranks, Communicator)
        return _bound_rows(self._problem, changed, ranks, *self._data)

    @cached_property
    def _negated(self) -> Model:
        with self._instance.binding.ranks.collective(), limited_blas(keep_numpy_threads=False):
            return SpreadModel(self._problem._negated, *map(dict, self._data))  # type: ignore[arg-type]

    def _evaluated(self, x: Ambient, read: Any) -> Any:
        with self._instance.binding.ranks.collective():
            return super()._evaluated(x, read)

    def derivative(self, x: Ambient) -> NoReturn:
        refuse("model.derivative, since SciPy's solvers would not sum over the ranks")

    def split(self, x: Ambient) -> NoReturn:
        refuse("model.split")


def _bound_rows(
    problem: CompiledProblem,
    data: Mapping[str, Any],
    ranks: Communicator,
    kept: Values,
    fixed: dict[str, int],
) -> Model:
    with ranks.collective(), limited_blas(keep_numpy_threads=False):
        values, sizes = spread_data(problem._statement, data, ranks, fixed)
        model = SpreadModel(problem, kept | values, sizes)
        check_admissible(problem._statement, model._instance.binding, model._variables.factors)
    return model


def _in_units(
    problem: CompiledProblem, values: dict[Node, Any], sizes: dict[str, int], units: Units
) -> Instance:
    values = rescaled_values(problem._statement, values, units)
    return Model(problem._rescaled(frozenset(units)), values, dict(sizes))._instance


def statement_of(problem: CompiledProblem) -> Statement:
    return problem._statement


def instance_of(model: object) -> Instance:
    """The inside of what a user passed as a model."""
    if not isinstance(model, Model):
        remedy = "; call its bind(...) first" if isinstance(model, CompiledProblem) else ""
        if callable(model):
            remedy = "; state the cost in SymPy, and pass rs.Problem(cost=...).bind(...)"
        raise TypeError(f"the first argument must be a Model, not {type(model).__name__}{remedy}")
    return model._instance


def constraints_of(model: Model) -> Constraints | None:
    return model._constraints


def negated(model: Model) -> Instance:
    """The inside of the model whose cost has the other sign."""
    return model._negated._instance


def _bound(problem: CompiledProblem, arguments: dict[str, Any]) -> Model:
    return problem.bind(**arguments)
