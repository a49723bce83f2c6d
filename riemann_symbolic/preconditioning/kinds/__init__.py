"""One file for each kind of preconditioner."""

from __future__ import annotations

from ..interface import Kind, Need, Site
from ..systems.form import Form
from .cholesky import Cholesky
from .jacobi import Jacobi
from .lu import LU
from .smoothed import SmoothedAggregation
from .sylvester import Sylvester


def every_kind(site: Site, need: Need) -> list[Kind]:
    form = Form(site, need)
    return [kind(form) for kind in (Jacobi, SmoothedAggregation, Cholesky, LU, Sylvester)]
