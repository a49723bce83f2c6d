"""One file per manifold: its geometry, stated once as IR, and its retractions."""

from collections.abc import Mapping

from ..compiler.ir import Node
from .base import Manifold
from .embedded import Embedded
from .euclidean import Euclidean
from .grassmann import Grassmann
from .hyperbolic import Hyperbolic
from .matrix_sphere import MatrixSphere
from .oblique import Oblique
from .positive import Positive
from .rotations import Rotations
from .simplex import Simplex
from .spd import SPD
from .sphere import Sphere
from .stack import Stack
from .stiefel import Stiefel

# The names are part of the exported-module format.
KINDS: dict[str, type[Manifold]] = {
    kind.__name__: kind
    for kind in (
        Embedded, Euclidean, Grassmann, Hyperbolic, MatrixSphere, Oblique, Positive, Rotations, Simplex, SPD,
        Sphere, Stiefel,
    )
}  # fmt: skip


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
    "Hyperbolic",
    "Manifold",
    "Oblique",
    "Positive",
    "Rotations",
    "Simplex",
    "Sphere",
    "Stack",
    "Stiefel",
    "manifold_of",
]
