"""rebind, runs that start from a result, and maximize."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sparse
import sympy as sp
from support import NONCONSERVATIVE, RAYLEIGH, A, Q, n, p, poisson, poisson_eigenvalues, target, unit, x

import riemann_symbolic as rs
from riemann_symbolic.runtime.model import instance_of

beta = sp.Symbol("beta")
CONDENSATE = rs.Problem(cost=rs.inner(x, A * x) + beta / 2 * rs.sum(sp.HadamardPower(x, 4)))
X = rs.Variable("X", rs.Grassmann(n, p))
SUBSPACE = rs.Problem(cost=sp.Trace(X.T * A * X))


def outcomes(result):
    return [setup.outcome for setup in result.setups]


def test_rebind_gives_what_bind_gives_and_leaves_the_model_alone():
    rng, point = np.random.default_rng(0), unit(np.arange(30.0))
    problem = rs.Problem(
        cost=rs.norm(sp.HadamardProduct(Q, x * x.T) - beta * A) ** 2 + rs.inner(Q * target, x)
    )

    def draw():
        matrix = sparse.random_array((30, 30), density=rng.uniform(0.1, 0.4), rng=rng)
        return {"Q": matrix, "A": matrix @ matrix.T, "target": rng.random(30), "beta": rng.random()}

    data = draw()
    model = problem.bind(**data)
    for names in (["beta"], ["Q"], ["A"], ["target"], [], ["Q", "beta"]):
        before, changed = model.field(point), {name: draw()[name] for name in names}
        new, data = model.rebind(**changed), data | changed
        assert np.array_equal(new.field(point), problem.bind(**data).field(point))
        assert np.array_equal(model.field(point), before)
        model = new


def test_rebind_shares_what_did_not_change_and_frees_the_rest():
    model = NONCONSERVATIVE.bind(Q=sparse.eye_array(9, k=1), target=np.ones(9))
    model.derivative(unit(np.ones(9))).rmatvec(np.ones(9))
    old = instance_of(model).binding.known_values()
    new = instance_of(rebound := model.rebind(target=np.zeros(9))).binding.known_values()
    matrices = [node for node, value in old.items() if sparse.issparse(value)]
    assert len(matrices) > 1 and all(new[node] is old[node] for node in matrices)
    binding = weakref.ref(instance_of(model).binding)
    del model
    gc.collect()
    assert binding() is None and pickle.loads(pickle.dumps(rebound)).field(np.eye(9)[1])[0] == 1


def test_rebind_checks_its_data_and_follows_new_sizes():
    model = SUBSPACE.bind(A=poisson(9, 1), p=2)
    for changed, message in [
        ({"a": 1}, "no parameter or size named 'a'"),
        ({"A": sparse.eye_array(9, k=1)}, "declared symmetric"),
        ({"n": 8}, "n = 8"),
        ({"p": 10}, "p ≤ n"),
    ]:
        with pytest.raises(rs.DataError, match=message):
            model.rebind(**changed)
    assert model.rebind(p=3).manifold.random_point(0).shape == (9, 3)
    assert model.rebind(A=poisson(12, 1)).manifold.random_point(0).shape == (12, 2)


@pytest.mark.parametrize("choice", ["amg", "direct"])
def test_a_step_reuses_the_preconditioner_and_needs_no_search(choice):
    model = CONDENSATE.bind(A=poisson(50, 2), beta=10.0)
    earlier, model = rs.minimize(model, seed=0, preconditioner=choice), model.rebind(beta=10.8)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: rs.minimize(model, earlier, preconditioner=choice), range(2))
    assert first.success and outcomes(first) == ["reused"] and np.array_equal(first.x, second.x)
    # A critical point that keeps its sign is the ground state.
    image = poisson(50, 2) @ first.x + 10.8 * first.x**3
    assert np.allclose(image, (first.x @ image) * first.x, atol=1e-11) and (first.x * first.x[0] > 0).all()
    assert rs.minimize(model, first.x, tol=1e-9).nmatvec < 5
    assert rs.minimize(model, earlier, preconditioner=None).setups == []


def test_other_solvers_reuse_theirs():
    matrix, slope = poisson(30, 2), sparse.diags_array(np.linspace(0, 1e-3, 900))
    model = SUBSPACE.bind(A=matrix, p=3)
    earlier = rs.minimize(model, seed=0, preconditioner="direct")
    result = rs.minimize(model.rebind(A=matrix + slope), earlier, preconditioner="direct")
    assert outcomes(result)[0] == "reused"
    assert result.fun == pytest.approx(np.linalg.eigvalsh((matrix + slope).toarray())[:3].sum())

    first, second = (unit(np.linspace(1, end, 900)) for end in (1.1, 1.2))
    model = NONCONSERVATIVE.bind(Q=matrix + sparse.eye_array(900, k=1) / 100, target=first)
    earlier = rs.find_zero(model, unit(np.ones(900)), preconditioner="direct")
    result = rs.find_zero(model.rebind(target=second), earlier, preconditioner="direct")
    assert outcomes(result)[0] == "reused" and np.allclose(result.x, second)


def test_a_preconditioner_for_other_data_is_replaced():
    model = RAYLEIGH.bind(A=poisson(3000, 1))
    earlier = rs.minimize(model, seed=0, preconditioner="direct")
    order = np.random.default_rng(0).permutation(3000)
    result = rs.minimize(model.rebind(A=poisson(3000, 1)[order][:, order]), earlier, preconditioner="direct")
    assert result.success and result.fun == pytest.approx(poisson_eigenvalues(3000, 1)[0])
    assert outcomes(result)[:2] == ["reused", "refreshed"]


def test_only_the_latest_results_keep_a_preconditioner():
    model = CONDENSATE.bind(A=poisson(400, 1), beta=0.1)
    results = [rs.minimize(model, seed=seed, preconditioner="direct") for seed in range(3)]
    for start, outcome in ((results[-1], "reused"), (results[0], "built")):
        assert outcomes(rs.minimize(model.rebind(beta=0.11), start, preconditioner="direct"))[0] == outcome


def test_a_branch_that_loses_its_stability_is_left():
    """On a ring the uniform state is always critical, and a minimum only while the attraction is weak."""
    size = 40
    ring = poisson(size, 1) - sparse.eye_array(size, k=size - 1) - sparse.eye_array(size, k=1 - size)
    critical = -2 * size * np.sin(np.pi / size) ** 2
    model = CONDENSATE.bind(A=ring, beta=0.99 * critical)
    uniform = rs.minimize(model, seed=0)
    assert uniform.fun == pytest.approx(0.99 * critical / 2 / size)
    result = rs.minimize(model.rebind(beta=1.01 * critical), uniform)
    assert result.success and result.fun < 1.01 * critical / 2 / size - 1e-7


def test_a_minimum_is_searched_again_only_if_something_has_changed():
    basis = np.linalg.qr(np.random.default_rng(0).random((60, 60)))[0]
    model = RAYLEIGH.bind(A=basis * np.arange(1.0, 61) @ basis.T)
    earlier = rs.minimize(model, seed=0, tol=1e-11)
    assert rs.minimize(model, earlier, tol=1e-9).nmatvec < 5 < rs.minimize(model, earlier.x, tol=1e-9).nmatvec
    crossed = model.rebind(A=basis * np.r_[2.5, 2:61] @ basis.T)
    assert rs.minimize(crossed, earlier, tol=1e-9).fun == pytest.approx(2)
    assert rs.maximize(model, earlier, tol=1e-9).fun == pytest.approx(60)
    earlier.x[:] = basis[:, 3]
    assert rs.minimize(model, earlier, tol=1e-9).fun == pytest.approx(1)


def test_maximize_reports_the_cost_as_written():
    model, seen = RAYLEIGH.bind(A=poisson(30, 1)), []
    result = rs.maximize(model, seed=0, callback=lambda state: seen.append(state.fun - model.cost(state.x)))
    assert result.success and result.fun == result.history[-1].fun
    assert result.fun == pytest.approx(poisson_eigenvalues(30, 1)[-1]) and np.abs(seen).max() < 1e-12
    assert rs.maximize(model.rebind(A=2 * poisson(30, 1)), result).fun == pytest.approx(2 * result.fun)
    with pytest.raises(rs.DataError, match="no cost to maximize"):
        rs.maximize(NONCONSERVATIVE.bind(Q=poisson(3, 1), target=np.ones(3)))


def test_rebind_checks_indices_against_a_new_size():
    m, e = sp.symbols("m e")
    a = rs.Indices("a", m, into=n)
    model = rs.Problem(cost=sp.Sum(x[a[e]] ** 2, (e, 0, m - 1))).bind(a=[0, 3], n=4)
    assert model.rebind(a=[1, 1, 2]).cost(np.eye(4)[1]) == model.rebind(a=[3, 3], n=5).cost(np.eye(5)[3]) == 2
    with pytest.raises(rs.DataError, match="beyond the last"):
        model.rebind(n=3)
