"""One file per manifold: its geometry, stated once as IR, and its retractions."""

from collections.abc import Mapping

from ..compiler.ir import Node
from .base import Manifold
from .embedded import Embedded
from .euclidean import Euclidean
from .grassmann import Grassmann
from .oblique import Oblique
from .rotations import Rotations
from .spd import SPD
from .sphere import Sphere
from .stack import Stack
from .stiefel import Stiefel

# The names are part of the exported-module format.
KINDS: dict[str, type[Manifold]] = {
    kind.__name__: kind for kind in (Embedded, Euclidean, Grassmann, Oblique, Rotations, SPD, Sphere, Stiefel)
}


def manifold_of(kind: str, variable: Node, expressions: Mapping[str, Node]) -> Manifold:
    """The kind of a stack's variable is that of its items."""
    item = KINDS[kind].restored(variable, expressions)
    return item if variable.stack is None else Stack.of(item, variable.stack)


__all__ = [
    "KINDS",
    "SPD",
    "Embedded",
    "Euclidean",
    "Grassmann",
    "Manifold",
    "Oblique",
    "Rotations",
    "Sphere",
    "Stack",
    "Stiefel",
    "manifold_of",
]
