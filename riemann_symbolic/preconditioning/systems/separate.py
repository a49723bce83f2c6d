"""Each variable on its own, as terms L·v·R. All columns share the large factors, which are used uncopied."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

from ...errors import SetupFailed
from ...linear.krylov import Vector
from ...runtime.binding import Layout
from ..costs import assembly_work
from ..interface import Inverse, Need, Site
from .columns import ColumnSystems
from .form import Form
from .terms import Terms


class Separate(Form):
    description, is_coupled = "each variable's terms", False

    def __init__(self, site: Site, need: Need) -> None:
        super().__init__(site, need)
        self.variables = [Terms(site, k) for k in range(len(site.manifolds))]
        self.one_sided = [terms for terms in self.variables if not (terms.is_empty or terms.is_two_sided)]
        self.is_two_sided = any(terms.is_two_sided for terms in self.variables)
        self._assembled: tuple[int, list[ColumnSystems]] = (-1, [])

    @property
    def applies(self) -> bool:
        return not (self.need.damped or all(terms.is_empty for terms in self.variables))

    @cached_property
    def is_faithful(self) -> bool:
        site, structure = self.site, self.derivation.structure
        has_frames = site.manifolds[0].row_frames(site.point.blocks[0][:1]) is not None
        return len(self.variables) == 1 and not (structure.remainder or structure.entrywise or has_frames)

    @cached_property
    def entries(self) -> float:  # type: ignore[override]
        return 0 if self.is_two_sided else sum(systems.entries for systems in self.systems())

    @property
    def assembly_work(self) -> float:
        return assembly_work(self.site)

    def systems(self) -> list[ColumnSystems]:
        if self._assembled[0] != self.site.visits:
            self._assembled = self.site.visits, [terms.systems(self.site.point) for terms in self.one_sided]
        return self._assembled[1]

    def joined(self, build: Callable[[int, ColumnSystems], Inverse]) -> Inverse:
        """A two-sided variable gets a Sylvester solve."""
        inverses = {
            terms: build(k, systems)
            for k, (terms, systems) in enumerate(zip(self.one_sided, self.systems(), strict=True))
        }
        for terms in self.variables:
            if terms.is_two_sided and not terms.is_empty:
                inverses[terms] = terms.sylvester(self.site.point, self.need.definite)
        if not inverses:
            raise SetupFailed("no part of the derivative can be assembled")
        return _Joined(self.site.layout, [inverses.get(terms) for terms in self.variables])


class _Joined(Inverse):
    def __init__(self, layout: Layout, by_variable: Sequence[Inverse | None]) -> None:
        self._layout, self._by_variable = layout, by_variable
        self._inverses = [inverse for inverse in by_variable if inverse is not None]
        self.work = sum(inverse.work for inverse in self._inverses)
        self.is_definite = all(inverse.is_definite for inverse in self._inverses)

    def moved(self, site: Site | None) -> Inverse | None:
        moved = [inverse and inverse.moved(site) for inverse in self._by_variable]
        return _Joined(self._layout, moved) if moved.count(None) == self._by_variable.count(None) else None

    def update(self) -> None:
        for inverse in self._inverses:
            inverse.update()

    def apply(self, b: Vector, out: Vector) -> None:
        for inverse, shape, source, target in zip(
            self._by_variable, self._layout.shapes, *map(self._layout.blocks, (b, out)), strict=True
        ):
            if inverse is None:
                target[...] = source
            else:
                inverse.apply(source.reshape(shape), target.reshape(shape))
