"""A form is one way to lay the derivative out as matrices. Several kinds of preconditioner can use each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

from ...linear.krylov import Vector
from ..factors.direct import Fill, estimate_fill
from ..interface import Inverse, Need, SetupFailed, Site
from ..ledger import assembly_work, plain_work
from .columns import ColumnSystems, Part
from .groups import Group
from .rows import resembles_laplacian


class Form:
    """Facts about its matrices are worked out when a decision first needs them, and then kept."""

    def __init__(self, site: Site, need: Need) -> None:
        self.site, self.need, self.groups = site, need, Group.of(site)
        self.assembly_work, self.plain_work = assembly_work(site), plain_work(site, 2 if need.damping else 1)
        self.is_empty = all(group.is_empty for group in self.groups)
        self.is_two_sided = any(group.is_two_sided for group in self.groups)
        self._assembled_at = -1
        self._assembled: list[ColumnSystems | None] = []

    def systems(self) -> list[ColumnSystems | None]:
        if self._assembled_at != self.site.visits:
            self._assembled = [
                None if group.is_empty or group.is_two_sided else group.systems(self.site.point)
                for group in self.groups
            ]
            self._assembled_at = self.site.visits
        return self._assembled

    def joined(self, build: Callable[[Group, ColumnSystems], Inverse | None]) -> Inverse:
        """One preconditioner from those of the groups. A two-sided group gets a Sylvester solve."""
        inverses: list[Inverse | None] = []
        for group, systems in zip(self.groups, self.systems(), strict=True):
            if systems is not None:
                inverses.append(build(group, systems))
            else:
                is_open = not (group.is_empty or self.need.damping)
                inverses.append(group.sylvester(self.site.point, self.need.definite) if is_open else None)
        return _Joined(self.groups, inverses)

    @cached_property
    def surveyed(self) -> list[ColumnSystems]:
        try:
            return [systems for systems in self.systems() if systems is not None]
        except SetupFailed:
            return []

    @cached_property
    def _parts(self) -> list[Part]:
        return [part for systems in self.surveyed for part in systems.parts if part.left.ndim == 2]

    @property
    def entries(self) -> int:
        return sum(part.left.size for part in self._parts)

    @cached_property
    def suits_multigrid(self) -> bool:
        return resembles_laplacian(max(self._parts, key=lambda part: part.left.size).rows)

    @cached_property
    def fill(self) -> Fill:
        fills = [estimate_fill(systems.matrix(0), not self.need.definite) for systems in self.surveyed]
        return Fill(sum(fill.entries for fill in fills), sum(fill.flops for fill in fills))


class _Joined(Inverse):
    def __init__(self, groups: Sequence[Group], inverses: Sequence[Inverse | None]) -> None:
        self._pairs = list(zip(groups, inverses, strict=True))
        self._inverses = [inverse for inverse in inverses if inverse is not None]
        if not self._inverses:
            raise SetupFailed("no part of the derivative can be assembled")
        self.work = sum(inverse.work for inverse in self._inverses)
        self.is_definite = all(inverse.is_definite for inverse in self._inverses)

    def follow(self) -> None:
        for inverse in self._inverses:
            inverse.follow()

    def apply(self, b: Vector, out: Vector) -> None:
        for group, inverse in self._pairs:
            if inverse is None:
                group.view(out)[...] = group.view(b)
            else:
                inverse.apply(group.view(b), group.view(out))
