"""Rewrites an expression, before it is differentiated, so that its derivatives are finite where it is.

Each rewrite is an algebraic identity, and leaves an expression that it has no quarrel with as it is.
"""

from __future__ import annotations

from ..ir import Node
from .exponentials import Exponentials
from .loops import SelfLoops
from .masks import Masks
from .removable import RemovableSingularities
from .vanishing import VanishingExponentials, VanishingFactors


def stabilised(node: Node) -> Node:
    # Masks come last, because the others make some.
    for rewriting in (
        RemovableSingularities,
        VanishingExponentials,
        Exponentials,
        VanishingFactors,
        SelfLoops,
        Masks,
    ):
        node = rewriting()(node)
    return node
