import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve
from support import poisson, recirculation, truss

from riemann_symbolic.linear.gmres import gmres
from riemann_symbolic.linear.vectors import Workspace
from riemann_symbolic.preconditioning.multigrid import modes, nodal
from riemann_symbolic.preconditioning.multigrid.products import product
from riemann_symbolic.preconditioning.multigrid.w_cycle import WCycle
from riemann_symbolic.preconditioning.rows import is_local


def system(name, side):
    """A matrix, and the unknowns of a node."""
    K, eye = poisson(side, 2) * (side + 1) ** 2, sparse.eye_array(side**2)
    flow = recirculation(side, 1e-4)
    parts = {
        "flow": [(flow, [[1]])],
        "negative": [(-K + 5 * eye, [[1]])],
        "tiny": [(1e-30 * flow, [[1]])],
        "reaction": [(K, np.diag([0.01, 0.1])), (eye, [[-1, -4], [2, 4]])],
        "control": [(K, [[0, 0, 1], [0, 0, 0], [1, 0, 0]]), (eye, [[1, 0, 0], [0, 1e-4, -1], [0, -1, 0]])],
        "reacting flow": [(flow, np.eye(2)), (eye, [[1, -1], [-0.5, 1]])],
    }[name]
    return sparse.csr_array(sum(sparse.kron(a, np.array(b)) for a, b in parts)), len(parts[0][1])


def iterations(matrix, width):
    size, cycle = matrix.shape[0], WCycle(nodal.hierarchy(matrix, width))
    b, x = matrix @ np.random.default_rng(0).random(size), np.zeros(size)

    def operator(v, out):
        out[:] = matrix @ v

    tolerance, never = 1e-9 * np.linalg.norm(b), lambda *progress: False
    count = gmres(
        operator,
        b,
        x,
        Workspace(size),
        tolerance=tolerance,
        max_iterations=60,
        watch=never,
        precondition=cycle,
    )
    assert np.linalg.norm(b - matrix @ x) <= 2 * tolerance
    return count


@pytest.mark.parametrize("name", ["flow", "negative", "tiny", "reaction", "control", "reacting flow"])
def test_iterations_hardly_grow_with_the_mesh(name):
    coarse, fine = (iterations(*system(name, side)) for side in (40, 160))
    assert fine <= min(coarse + 10, 28)


def test_the_cycle_is_linear():
    matrix = recirculation(100, 1e-3)
    cycle, (a, b), out = (
        WCycle(nodal.hierarchy(matrix, 1)),
        np.random.default_rng(0).random((2, 10_000)),
        np.empty((3, 10_000)),
    )
    for v, image in zip((a, b, a - 2 * b), out, strict=True):
        cycle(v, image)
    np.testing.assert_allclose(out[2], out[0] - 2 * out[1], atol=1e-10)
    assert iterations(matrix, 1) < 35


def test_a_small_matrix_is_inverted():
    matrix, out = recirculation(10, 0.1), np.empty(100)
    WCycle(nodal.hierarchy(matrix, 1))(np.ones(100), out)
    np.testing.assert_allclose(out, spsolve(matrix, np.ones(100)), rtol=1e-5)


@pytest.mark.parametrize("size, density", [(1, 1.0), (30, 0.0), (30, 0.1), (1500, 0.01)])
def test_products_match_scipy(size, density):
    rng, shapes = np.random.default_rng(0), [(size, size + 3), (size + 3, size + 1), (size + 1, size + 2)]
    a, b, c = (sparse.random_array(shape, density=density, rng=rng, format="csr") for shape in shapes)
    np.testing.assert_allclose(product(a, b).toarray(), (a @ b).toarray(), atol=1e-12)
    np.testing.assert_allclose(product(a, b, c).toarray(), (a @ b @ c).toarray(), atol=1e-12)


def test_interleaved_fields_are_counted():
    assert [modes.components(m) for m in (poisson(60, 2), truss(60, 30), abs(poisson(60, 2)))] == [1, 2, 0]
    assert modes.components(sparse.csr_array(sparse.kron(poisson(30, 2), np.ones((3, 3)) + np.eye(3)))) == 3


def test_meshes_are_told_from_random_graphs():
    random = sparse.random_array((20_000, 20_000), density=2e-4, rng=np.random.default_rng(0), format="csr")
    box = sparse.kron(
        abs(poisson(20, 1)), sparse.kron(abs(poisson(20, 1)), abs(poisson(20, 1))), format="csr"
    )
    assert all(map(is_local, (poisson(100, 2), poisson(25, 3), box, truss(60, 30))))
    assert not is_local(random + random.T)
