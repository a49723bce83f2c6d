"""PETSc's multigrid and matrices. Run under mpiexec."""

from functools import partial

import numpy as np
import scipy.sparse as sparse
from distributed import answers
from distributed.harness import own_range, rows, run, whole, world
from scipy.sparse.linalg import spsolve
from support import RAYLEIGH, n, poisson, poisson_eigenvalues

import riemann_symbolic as rs


def petsc_rows(matrix):
    from petsc4py import PETSc

    own = matrix[own_range(matrix.shape[0])]
    columns = own.shape[0] if matrix.shape[0] == matrix.shape[1] else None
    size = (own.shape[0], matrix.shape[0]), (columns, matrix.shape[1])
    arrays = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return rs.Rows(PETSc.Mat().createAIJ(size, csr=arrays))


def check_matrices():
    result = rs.minimize(RAYLEIGH.bind(A=petsc_rows(poisson(10, 3))), seed=0)
    np.testing.assert_allclose(result.fun, poisson_eigenvalues(10, 3)[0], rtol=1e-10)
    result = rs.minimize(answers.LEAST_SQUARES.bind(C=petsc_rows(answers.WIDE), b=answers.VECTOR), seed=0)
    expected = np.linalg.lstsq(answers.WIDE.toarray(), answers.VECTOR)[0]
    np.testing.assert_allclose(whole(result).x, expected, atol=1e-9)


def check_auto_takes_gamg_and_its_products_do_not_grow():
    model = RAYLEIGH.bind(A=rows(poisson(400, 2)))
    result = rs.minimize(model, seed=0)
    # One rank's factors are exact.
    expected = {"gamg", "direct"} if world().size == 1 else {"gamg"}
    assert result.success and result.history[-1].preconditioner in expected, result.report()
    np.testing.assert_allclose(result.fun, poisson_eigenvalues(400, 2)[0], rtol=1e-10)
    assert rs.minimize(model, seed=0, preconditioner="gamg").nmatvec < 70


def check_convection():
    side, u, C = 300, rs.Variable("u", rs.Euclidean(n)), rs.Parameter("C", (n, n), sparse=True)
    upwind = sparse.kron(sparse.eye_array(side), sparse.eye_array(side) - sparse.eye_array(side, k=-1))
    matrix = (poisson(side, 2) + upwind).tocsr()
    model = rs.Problem(field=C * u - rs.Parameter("b", (n,))).bind(C=rows(matrix), b=np.ones(side**2))
    result = rs.find_zero(model, np.zeros(side**2), preconditioner="gamg")
    assert result.success and result.nmatvec < 50, result.report()
    np.testing.assert_allclose(whole(result).x, spsolve(matrix, np.ones(side**2)), rtol=1e-8)
    chosen = {setup.preconditioner for setup in rs.find_zero(model, np.zeros(side**2)).setups}
    assert chosen == {"gamg"} or world().size == 1, chosen


CHECKS = {
    "convection": check_convection,
    "matrices": check_matrices,
    "auto": check_auto_takes_gamg_and_its_products_do_not_grow,
    "gamg": partial(answers.with_preconditioner, "gamg"),
}

if __name__ == "__main__":
    run(CHECKS)
