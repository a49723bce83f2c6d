"""The block kernels, against NumPy."""

import numpy as np
import pytest
import scipy.sparse as sparse

from riemann_symbolic.linear.chebyshev import Chebyshev
from riemann_symbolic.linear.operators import Sparse
from riemann_symbolic.linear.panels import Panels
from riemann_symbolic.preconditioning.factors import triangular
from riemann_symbolic.preconditioning.factors.direct import Factorizer
from riemann_symbolic.runtime.data import with_kernel_indices


def random(rng, shape, dtype):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if dtype is np.complex128 else 0)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(("rows", "width", "other"), [(1, 1, 1), (13, 3, 5), (1001, 8, 8), (5003, 4, 19)])
def test_products_of_panels(rows, width, other, dtype):
    rng, panels = np.random.default_rng(0), Panels(rows, dtype, True)
    left, right = ([random(rng, (rows, k), dtype) for _ in range(c)] for k, c in ((width, 3), (other, 2)))
    assert np.allclose(panels.gram(left, right), np.hstack(left).conj().T @ np.hstack(right))
    assert np.allclose(panels.norms(right[0]), np.linalg.norm(right[0], axis=0))
    small = random(rng, (3 * width, 2 * width), dtype)
    expected = np.hstack(left) @ small
    panels.combine(left, small, left[1:])
    assert np.allclose(np.hstack(left[1:]), expected)
    matrix = sparse.random_array((77, rows), density=0.1, rng=rng, format="csr") * random(rng, (), dtype)
    assert np.allclose(Sparse(with_kernel_indices(matrix)) @ right[0], matrix @ right[0])


@pytest.mark.parametrize("width", [1, 4])
def test_chebyshevs_iteration_solves_each_columns_own_system(width):
    matrix = sparse.diags_array([-1, 3, -1], offsets=[-1, 0, 1], shape=(300, 300), dtype=np.float32).tocsr()
    right, shifts = np.random.default_rng(0).standard_normal((300, width)), np.linspace(-1, 0.5, width)
    found = right.copy()
    Chebyshev([matrix], found, None, True).solve(found, np.linalg.norm(right, axis=0), shifts, (1, 5), 40)
    image = matrix @ found - shifts * found
    assert np.allclose(image / image[0], right / right[0], rtol=0, atol=1e-3)


@pytest.mark.parametrize("columns", [1, 3, 8, 21])
@pytest.mark.parametrize("pattern", ["grid", "chain", "pieces", "star"])
@pytest.mark.parametrize("branched_from", [0, np.inf])
def test_triangular_solves_on_any_elimination_tree(pattern, columns, branched_from, monkeypatch):
    monkeypatch.setattr(triangular, "SHARED_FROM", branched_from)

    def line(size):
        return sparse.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(size, size))

    spokes = sparse.coo_array((np.full(5000, 1e-3), (np.zeros(5000, int), np.arange(5000))), (5000, 5000))
    matrix = {
        "grid": sparse.kronsum(line(70), line(61)),
        "chain": line(6000),
        "pieces": sparse.block_diag([sparse.kronsum(line(k), line(9)) for k in range(1, 30)]),
        "star": sparse.eye_array(5000) + spokes + spokes.T,
    }[pattern].tocsr()
    truth = np.random.default_rng(0).standard_normal((matrix.shape[0], columns))
    assert np.allclose(Factorizer(definite=True).factorize(matrix).solve(matrix @ truth), truth, atol=1e-10)
