"""Errors that a small residual hides, on both sides of the sizes where the judge changes its method."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sparse
from solvers.families import MODES, SQUARES, relative
from solvers.test_stopping import QUADRATIC, with_ends
from support import RAYLEIGH, poisson, unit

import riemann_symbolic as rs

every_size = pytest.mark.parametrize("size", [30, 300, 1500])
both_solvers = pytest.mark.parametrize("solver", [rs.minimize, rs.find_zero])


@every_size
@both_solvers
def test_an_error_in_a_soft_direction_is_found_under_the_rounding_floor(solver, size):
    """A sum of squares hardly feels a shift of all entries: the start's gradient is rounding error."""
    steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)).toarray()
    matrix = np.r_[steps + np.roll(steps, 7, axis=1), steps, 2.0**-20 * np.eye(size)]
    truth = np.random.default_rng(0).integers(1, 100, size).astype(float)
    result = solver(SQUARES.bind(J=matrix, b=matrix @ truth), truth + 0.1)
    assert result.initial_residual_norm < 1e-13 * la.norm(truth)
    assert result.success and relative(result.x, truth) < 1e-7


@every_size
def test_nearly_equal_eigenvalues_are_told_apart(size):
    values = np.r_[1, 1 + 1e-8, np.linspace(2, 3, size - 2)]
    turn = sparse.block_diag([[[0.6, 0.8], [-0.8, 0.6]], sparse.eye_array(size - 2)]).tocsr()
    start = unit(turn @ np.r_[1, 1e-3, np.full(size - 2, 1e-3)])
    result = rs.minimize(RAYLEIGH.bind(A=turn @ sparse.diags_array(values) @ turn.T), start)
    assert result.success and abs((turn.T @ result.x)[1]) < 1e-6


@every_size
@both_solvers
def test_offsets_of_each_entry_cost_no_more_than_their_digits(solver, size):
    matrix, rng = poisson(size, 1) + sparse.eye_array(size) / 64, np.random.default_rng(0)
    truth = rng.integers(-(10**8), 10**8, size) + rng.integers(0, 64, size) / 64
    result = solver(QUADRATIC.bind(A=matrix, b=matrix @ truth), truth + rng.standard_normal(size))
    assert result.success and np.abs(result.x - truth).max() < 3e-6


@both_solvers
@pytest.mark.parametrize("size", [4, 6, 8, 10, 12])
def test_hilberts_matrix_is_solved_or_its_digits_are_reported_lost(solver, size):
    """With these multiples its entries, and so the equations, are exact."""
    matrix = np.lcm.reduce(np.arange(1, 2 * size)) / np.add.outer(np.arange(size), np.arange(1, size + 1))
    result = solver(QUADRATIC.bind(A=matrix, b=matrix.sum(axis=1)), np.zeros(size))
    assert result.success == (size <= 6) or size == 8
    assert np.abs(result.x - 1).max() < 1e-6 if result.success else result.status is rs.Status.STEP_TOO_SMALL


@every_size
@both_solvers
def test_a_floating_body_needs_no_anchor(solver, size):
    truth = np.cos(np.arange(size))
    result = solver(QUADRATIC.bind(A=(matrix := with_ends(size, 1)), b=matrix @ truth), np.zeros(size))
    assert result.success and np.ptp(result.x - truth) < 1e-8


@every_size
def test_a_massless_row_that_lowers_the_cost_for_ever_is_reported(size):
    mass = sparse.diags_array(1.0 * (np.arange(size) != 1))
    assert rs.minimize(MODES.bind(A=-poisson(size, 1), B=mass, p=2), seed=0).status is rs.Status.UNBOUNDED


@every_size
@pytest.mark.parametrize("preconditioner", [None, "jacobi", "block-jacobi", "direct"])
def test_a_flat_direction_hides_no_negative_one(size, preconditioner):
    matrix = sparse.diags_array(np.r_[1, 1, 1, 1 - 1e-5, np.linspace(2, 3, size - 4)])
    result = rs.minimize(RAYLEIGH.bind(A=matrix), np.eye(1, size)[0], preconditioner=preconditioner)
    assert result.success and abs(result.x[3]) == pytest.approx(1)


def test_the_message_bounds_the_true_error():
    matrix = la.pascal(9).astype(float)
    result = rs.find_zero(QUADRATIC.bind(A=matrix, b=matrix.sum(axis=1)), np.zeros(9))
    estimate = float(result.message.split()[-1].rstrip("."))
    assert result.success and np.abs(result.x - 1).max() < 30 * estimate < 1e-5
