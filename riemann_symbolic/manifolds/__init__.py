"""One file per manifold: its geometry, stated once as IR, and its retractions."""

from .base import Manifold
from .embedded import Embedded
from .euclidean import Euclidean
from .grassmann import Grassmann
from .oblique import Oblique
from .rotations import Rotations
from .spd import SPD
from .sphere import Sphere
from .stiefel import Stiefel

# The names are part of the exported-module format.
KINDS: dict[str, type[Manifold]] = {
    kind.__name__: kind for kind in (Embedded, Euclidean, Grassmann, Oblique, Rotations, SPD, Sphere, Stiefel)
}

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
    "Stiefel",
]
