"""A model of which each rank holds its rows."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NoReturn

from ...distributed.communicator import Communicator
from ...native.blas import limited_blas
from ...native.spans import span_of
from ..admissibility import check_admissible
from ..model import CompiledProblem, Model
from ..variables import Ambient
from .coverage import refuse
from .data import Values, ranks_of, spread_data


def bind_rows(problem: CompiledProblem, data: Mapping[str, Any]) -> Model:
    return _bound(problem, data, ranks_of(data), {}, {})


def _bound(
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


def rows_by_name(names: list[str], sizes: list[int]) -> range | dict[str, range]:
    ranges = [range(span_of(size).start, span_of(size).start + size) for size in sizes]
    return ranges[0] if len(names) == 1 else dict(zip(names, ranges, strict=True))


class SpreadModel(Model):
    """Every method is collective, and takes and gives this rank's rows."""

    @property
    def rows(self) -> range | dict[str, range]:
        """The numbers of this rank's rows, by name if there are several variables."""
        return rows_by_name(self._variables.names, [factor.rows for factor in self._variables.factors])

    def __reduce__(self) -> NoReturn:
        raise TypeError("a model with rs.Rows cannot be pickled; bind it in each process")

    def rebind(self, /, **changed: Any) -> Model:
        """The sizes, and how they are split, stay as they are."""
        ranks = self._instance.binding.ranks
        assert isinstance(ranks, Communicator)
        return _bound(self._problem, changed, ranks, *self._data)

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
