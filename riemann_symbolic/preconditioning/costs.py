"""The cost model by which set-ups and iterations are compared.

Choices rest on counted work, never on the clock, so a seed repeats a run. The unit is one entry streamed by a
kernel, about half a nanosecond. The figures that convert other work into it were measured on two cores.
"""

from __future__ import annotations

from ..native.spans import total_of
from .interface import Site

# The interpreter's share of: a Krylov iteration or a launch, an iteration or an assembly for panels, any
# other assembly, and a multigrid set-up.
CALL, PANEL_CALL, ASSEMBLY_CALL, HIERARCHY_CALL = 2e4, 3e5, 2.5e6, 2e7
# For each entry of a matrix: to write it in a kernel, to assemble it by sparse products, and to coarsen or
# order its graph.
WRITE, ASSEMBLE, ANALYSE = 8, 80, 250
# The eigenvectors of a small matrix, for each of its entries.
DIAGONALISE = 300
# A multiply-add in BLAS, and compiling one line of a kernel.
MULTIPLY_ADD, COMPILE = 0.15, 3e7
# The products that an assembly of one column's matrix costs, and those of an iteration with a cycle.
ASSEMBLY_PRODUCTS, CYCLE_PRODUCTS = 25, 3
# Passes over the vectors in an iteration. A preconditioner adds as many again.
PASSES = 5
# NumPy's passes and SuperLU's triangular solves run on one thread, entry for entry this much slower.
SERIAL = 4
# From this many entries on, it pays to share an irregular pass among threads.
SHARED_FROM = 100_000
# Ordering a graph without locality takes this many times as long as ordering a mesh.
SCATTERED = 10
# The iterations that a solve still needs with a good preconditioner, and with a doubtful one.
FEW, MANY = 25, 2000


def plain_work(site: Site, products: int = 1) -> float:
    """Of one iteration without a preconditioner."""
    return products * site.binding.product_work + PASSES * total_of(site.layout.size) + CALL


def assembly_work(site: Site) -> float:
    return ASSEMBLY_CALL + ASSEMBLY_PRODUCTS * site.binding.product_work / site.layout.shapes[0][1]
