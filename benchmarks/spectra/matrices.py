"""The matrices. Each function takes a rough number of rows, and gives A, or A and B."""

import numpy as np
import scipy.sparse as sparse
from scipy.spatial import KDTree

from benchmarks.matrices import csr, cube, irregular_graph, laplacian, poisson


def pencil(basis, forms, fixed):
    free = basis.complement_dofs(fixed)
    matrices = (form.assemble(basis)[free][:, free] for form in forms)
    return [csr((matrix + matrix.T) / 2) for matrix in matrices]


def membrane(n):
    """L-shaped, on quadratic triangles."""
    import skfem
    from skfem.models.poisson import laplace, mass

    basis = skfem.Basis(
        skfem.MeshTri.init_lshaped().refined(round(np.log2(n / 12) / 2)), skfem.ElementTriP2()
    )
    return pencil(basis, (laplace, mass), basis.get_dofs())


def plate(n):
    """Kirchhoff's, clamped and rectangular, on Morley's triangles."""
    import skfem
    from skfem.helpers import dd, ddot
    from skfem.models.poisson import mass

    side = round((n / 5.2) ** 0.5)
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, side), np.linspace(0, 1.3, round(1.3 * side)))
    basis = skfem.Basis(mesh, skfem.ElementTriMorley())
    return pencil(basis, (skfem.BilinearForm(lambda u, v, _: ddot(dd(u), dd(v))), mass), basis.get_dofs())


def solid(lengths, cells, is_clamped):
    import skfem
    from skfem.helpers import dot
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    mesh = skfem.MeshHex.init_tensor(*(np.linspace(0, a, k + 1) for a, k in zip(lengths, cells, strict=True)))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=2)
    forms = linear_elasticity(*lame_parameters(1.0, 0.3)), skfem.BilinearForm(lambda u, v, _: dot(u, v))
    return pencil(basis, forms, basis.get_dofs(lambda x: (x[0] == 0) & is_clamped))


def cantilever(n):
    return solid((8, 1, 1.3), [round(k * (n / 27_456) ** (1 / 3)) for k in (64, 10, 12)], True)


def free_body(n):
    """A thick slab, with six rigid modes."""
    return solid((3, 2, 0.5), [round(k * (n / 19_425) ** (1 / 3)) for k in (36, 24, 6)], False)


def anderson(n):
    """A cubic lattice with a random potential, too weak to localise the middle of the band."""
    hopping = poisson(cube(n, 3))
    return [csr(hopping + sparse.diags_array(np.random.default_rng(0).uniform(-8, -4, hopping.shape[0])))]


def heisenberg(n):
    """The periodic spin-½ chain, with all its multiplets."""
    sites = 2 * round(np.log2(n) / 2)
    states, total = np.arange(2**sites), 0
    for site in range(sites):
        bond = 1 << site | 1 << (site + 1) % sites
        differ = states[np.bitwise_count(states & bond) == 1]
        flips = sparse.coo_array((np.full(len(differ), 0.5), (differ, differ ^ bond)), shape=(2**sites,) * 2)
        total = total + flips + sparse.diags_array(0.25 - flips.sum(axis=1))
    return [csr(total)]


def neighbours(n):
    """The Laplacian of the eight nearest neighbours among points in a square, as in spectral clustering."""
    points = np.random.default_rng(0).random((n, 2))
    nearest = KDTree(points).query(points, 9)[1][:, 1:]
    return [laplacian(np.repeat(np.arange(n), 8), nearest.ravel(), np.ones(8 * n), n)]


def network(n):
    """The normalised Laplacian of a graph whose degrees follow a power law."""
    couplings = irregular_graph(n, np.random.default_rng(1))
    couplings.setdiag(0)
    scale = sparse.diags_array((-couplings.sum(axis=1)) ** -0.5)
    matrix = scale @ couplings @ scale
    return [csr((matrix + matrix.T) / 2 + sparse.eye_array(n))]


def counts(n, topics=60, words=30):
    """Documents by terms. Terms follow Zipf's law, half of them in the order of the document's topic."""
    rng, terms = np.random.default_rng(0), n // 3
    documents = np.repeat(np.arange(n), words)
    ranks = (terms ** rng.random(n * words)).astype(int) - 1
    topic = (topics * rng.random(n) ** 2).astype(int)[documents] + 1
    orders = np.array([rng.permutation(terms) for _ in range(topics + 1)])
    chosen = orders[topic * (rng.random(n * words) < 0.5), ranks]
    return [csr(sparse.coo_array((np.ones(n * words), (documents, chosen)), shape=(n, terms)))]
