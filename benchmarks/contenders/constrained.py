"""The Lovász number and the obstacle problem: this library with its defaults, SCS, and SciPy's minimisers."""

import numpy as np
import scipy.sparse as sparse
from scipy import optimize

from benchmarks.constrained.problems import OBSTACLE_ACCURACY, THETA_ACCURACY, Lovasz
from benchmarks.contenders import Outcome

# A peer's callback asks the judge once in so many iterations.
CHECKED_EVERY = 20


def ours(problem):
    import riemann_symbolic as rs
    from benchmarks import declarations

    is_theta = isinstance(problem, Lovasz)
    declared, solver = (
        (declarations.lovasz(), rs.maximize) if is_theta else (declarations.obstacle(), rs.minimize)
    )
    data = problem.data | ({"p": problem.start.shape[1]} if is_theta else {})
    solver(declared.bind(**data), problem.start, max_iterations=3)

    def run():
        result = solver(declared.bind(**data), problem.start)
        x, note = result.x, f"{result.status.name}, {result.nit} steps"
        if is_theta:
            return Outcome(
                lambda: (x @ x.T, result.multipliers["equalities"][0].toarray()), result.nmatvec, note
            )
        return Outcome(x, result.nmatvec, note)

    return run


def splitting(problem):
    """The least t with tI − 11ᵀ − Λ semidefinite, which has the fewest unknowns. SCS's dual is X."""
    import scs

    edges = sparse.triu(problem.data["E"], 1).tocoo()
    n, count, (i, j) = edges.shape[0], edges.nnz, (index.astype(int) for index in edges.coords)
    rows, cols = np.triu_indices(n)
    scales = np.where(rows == cols, 1.0, np.sqrt(2))
    places = np.r_[np.flatnonzero(rows == cols), i * n - i * (i + 1) // 2 + j]
    entries = np.r_[np.full(n, -1.0), np.full(count, np.sqrt(2))]
    A = sparse.csc_matrix((entries, (places, np.r_[np.zeros(n, int), 1 : count + 1])), (len(rows), count + 1))
    data = {"A": A, "b": -scales, "c": np.r_[1.0, np.zeros(count)]}

    def matrices(solution):
        X, dual = np.zeros((2, n, n))
        X[rows, cols] = X[cols, rows] = solution["y"] / scales
        dual[i, j] = dual[j, i] = solution["x"][1:]
        return X, dual

    def run():
        # Its tolerance bounds residuals, not the gap, so it goes on with tighter ones until the judge agrees.
        start, iterations = {}, 0
        for eps in THETA_ACCURACY * 10.0 ** -np.arange(6):
            solver = scs.SCS(data, {"s": [n]}, eps_abs=eps, eps_rel=eps, verbose=False)
            solution = solver.solve(warm_start=bool(start), **start)
            start, iterations = {key: solution[key] for key in "xys"}, iterations + solution["info"]["iter"]
            if problem.fault(matrices(solution)) is None:
                break
        return Outcome(matrices(solution), iterations, f"eps {eps:.0e}")

    return run


def _minimiser(problem, method, options, **derivatives):
    def run():
        steps = 0

        def stop_when_accurate(intermediate_result):
            nonlocal steps
            steps += 1
            if steps % CHECKED_EVERY == 0 and problem.error(intermediate_result.x) <= OBSTACLE_ACCURACY:
                raise StopIteration

        result = optimize.minimize(
            problem.energy_and_gradient,
            problem.start,
            jac=True,
            method=method,
            bounds=optimize.Bounds(problem.data["psi"], np.inf),
            callback=stop_when_accurate,
            options={"maxiter": 10**6, "gtol": 0, **options},
            **derivatives,
        )
        return Outcome(result.x, result.nfev, f"{result.nit} steps")

    return run


def quasi_newton(problem, memory):
    return _minimiser(problem, "L-BFGS-B", {"maxcor": memory, "ftol": 0, "maxfun": 10**6})


def interior_point(problem):
    options = {"xtol": 0, "barrier_tol": 0, "sparse_jacobian": True}
    return _minimiser(problem, "trust-constr", options, hess=lambda u: problem.data["A"])
