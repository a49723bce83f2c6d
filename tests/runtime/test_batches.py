import numpy as np
import pytest
import scipy
from support import RAYLEIGH, poisson


@pytest.fixture(scope="module")
def operator():
    model = RAYLEIGH.bind(A=poisson(5, 1))
    return model.derivative(model.manifold.random_point(0))


@pytest.mark.parametrize("batch", [(1,), (5,), (2, 3), (0,)])
def test_an_operator_takes_the_batches_that_scipy_passes_on(operator, batch):
    dense, rng = operator @ np.eye(5), np.random.default_rng(0)
    rows = rng.standard_normal((*batch, 5)) * (1 + 2j)
    for product in (operator._matvec, operator._rmatvec):
        assert product(rows).shape == rows.shape
        np.testing.assert_allclose(product(rows), rows @ dense, atol=1e-12)
    if np.lib.NumpyVersion(scipy.__version__) >= "1.18.0":
        columns = rng.standard_normal((*batch, 5, 2))
        np.testing.assert_allclose(operator.matvec(rows), rows @ dense, atol=1e-12)
        for product in (operator.matmat, operator.rmatmat):
            np.testing.assert_allclose(product(columns), dense @ columns, atol=1e-12)
