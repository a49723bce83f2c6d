"""One file for each kind of preconditioner."""

from __future__ import annotations

from ..interface import Kind, Need, Site
from ..systems.coupled import Coupled
from ..systems.form import Form
from ..systems.mass import Mass
from ..systems.separate import Separate
from .adaptive import AdaptiveAggregation
from .block_cholesky import BlockCholesky
from .block_jacobi import BlockJacobi
from .cholesky import Cholesky
from .damped import DampedLU
from .gamg import Gamg
from .jacobi import Jacobi
from .lu import LU
from .nodal import NodalMultigrid
from .per_rank import RankFactors, RankMultigrid
from .shifted import ShiftedLU
from .smoothed import SmoothedAggregation
from .sylvester import Sylvester


def every_kind(site: Site, need: Need) -> list[Kind]:
    """Those whose quotes are quick come first, since a low price spares the others theirs."""
    separate = Separate(site, need)
    if site.layout.span.is_split:
        return _over_ranks(separate)
    coupled = Coupled(site, need, separate)
    return [
        Jacobi(separate),
        BlockJacobi(coupled),
        BlockCholesky(coupled),
        Sylvester(separate),
        *_for_mass(separate),
        SmoothedAggregation(separate),
        SmoothedAggregation(coupled),
        AdaptiveAggregation(separate),
        AdaptiveAggregation(coupled),
        NodalMultigrid(coupled),
        Cholesky(separate),
        Cholesky(coupled),
        ShiftedLU(separate),
        LU(coupled),
        DampedLU(coupled),
    ]


def kinds_for_panels(form: Form) -> list[Kind]:
    """Those that share one definite matrix among any number of columns."""
    if form.site.layout.span.is_split:
        return _over_ranks(form)
    return [
        Jacobi(form),
        *_for_mass(form),
        SmoothedAggregation(form),
        AdaptiveAggregation(form),
        Cholesky(form),
    ]


def _over_ranks(form: Form) -> list[Kind]:
    return [Jacobi(form), Gamg(form), RankMultigrid(form), RankFactors(form)]


def _for_mass(whole: Form) -> list[Kind]:
    if whole.site.manifolds[0].B is None:
        return []
    return [SmoothedAggregation(mass := Mass(whole)), Cholesky(mass)]
