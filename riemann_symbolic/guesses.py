"""What people write who come from Pymanopt, Manopt, SciPy or NumPy, and how it is spelled here."""

from __future__ import annotations

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")
Table = Mapping[str, str]


def _table(entries: Table) -> Table:
    return {name: advice for names, advice in entries.items() for name in names.split()}


_CONSTRAINTS = "write rs.Problem(cost=..., equalities=[h], inequalities=[g]) for h = 0 and g ≤ 0"
_OF_ANY_PROBLEM = {
    "constraints constraint eq_constraints ineq_constraints subject_to A_eq b_eq A_ub b_ub": _CONSTRAINTS,
    "bounds lb ub": f"use rs.Positive or rs.Simplex for positive entries, or {_CONSTRAINTS}",
    "jac hess hessp grad gradient hessian egrad ehess euclidean_gradient euclidean_hessian "
    "riemannian_gradient riemannian_hessian": "derivatives are derived from the expression; leave it out",
    "manifold M": "the manifold belongs to the unknown, as in x = rs.Variable('x', rs.Sphere(n))",
    "args data params": "declare data with rs.Parameter, and give it to problem.bind(...)",
    "maximize sense": "call rs.maximize(model)",
}
_STACK = "for k copies write rs.Stack(manifold, k), as in rs.Stack(rs.Rotations(3), 10)"

MANIFOLD_OPTIONS = _table(
    {
        "k count copies": _STACK,
        "retraction": "give it to the solver, as in rs.minimize(model, retraction='qr')",
        "dtype field is_complex hermitian": "write complex=True",
        "complex": "it is real; the unitary matrices are rs.Stiefel(n, n, complex=True)",
        "B": "only Sphere, Stiefel and Grassmann take a mass matrix",
    }
)
PROBLEM_OPTIONS = _table(
    {
        **_OF_ANY_PROBLEM,
        "fun f objective": "write cost=",
        "x0 initial_point": "give it to the solver, as in rs.minimize(model, x0)",
        "preconditioner precon": "give it to the solver, as in rs.minimize(model, preconditioner=...)",
    }
)
SOLVER_OPTIONS = _table(
    {
        **_OF_ANY_PROBLEM,
        "initial_point x_init start": "write x0=",
        "maxiter max_iter maxit maxiters": "write max_iterations=",
        "maxtime timeout time_limit": "write max_time=, in seconds",
        "gtol ftol xtol atol rtol tolerance tolgradnorm min_gradient_norm": "write tol=, a bound on the "
        "gradient's norm, or leave it out",
        "verbose verbosity disp display": "write progress=True",
        "log_verbosity": "result.history is always kept",
        "random_state rng": "write seed=",
        "options": "pass each option by itself, as in max_iterations=100, tol=1e-8",
        "method solver optimizer": "there is one method, Newton's with a trust region; leave it out",
    }
)
PACKAGE_NAMES = _table(
    {
        "SpecialOrthogonalGroup SO": "write rs.Rotations(n)",
        "UnitaryGroup Unitary": "write rs.Stiefel(n, n, complex=True)",
        "SymmetricPositiveDefinite": "write rs.SPD(n)",
        "HermitianPositiveDefinite HPD": "write rs.SPD(n, complex=True)",
        "ComplexCircle Circle": "write rs.Oblique(n, 1, complex=True)",
        "ComplexGrassmann ComplexEuclidean ComplexSphere ComplexStiefel": "give the manifold complex=True",
        "Elliptope": "write rs.Oblique(n, p)",
        "PoincareBall Hyperboloid Lorentz": "write rs.Hyperbolic(n), which is the hyperboloid",
        "Multinomial ProbabilitySimplex": "write rs.Simplex(n, p)",
        "FixedRankEmbedded FixedRank PSDFixedRank": "make each factor an rs.Variable",
        "Product ProductManifold": "use several rs.Variable in one expression, or rs.Stack for copies",
        "Power PowerManifold": _STACK,
        "TrustRegions ConjugateGradient SteepestDescent trustregions solve": "call rs.minimize(model)",
        "root fsolve": "call rs.find_zero(model)",
        "check_gradient check_hessian check_retraction checkgradient": "call rs.check_derivatives(model)",
        "dist distance": "write rs.squared_distance(x, y), or for arrays model.manifold.distance(x, y)",
        "trace": "write sp.Trace(M)",
    }
)
RESULT_NAMES = _table(
    {
        "point": "write x",
        "cost value": "write fun",
        "gradient_norm gradnorm": "write residual_norm",
        "iterations": "write nit",
        "cost_evaluations": "write nfev",
        "stopping_criterion": "write message or status",
        "converged": "write success",
        "log": "write history",
        "jac grad": "write model.field(result.x)",
    }
)
GEOMETRY_NAMES = _table(
    {
        "dist": "write distance(x, y)",
        "projection proj to_tangent_space": "write project(x, u)",
        "inner_product": "write inner(x, u, v)",
        "norm": "write inner(x, v, v) ** 0.5",
        "retraction retr": "write retract(x, v)",
        "exp": "write retract(x, v, 'exp')",
        "rand": "write random_point(seed)",
        "random_tangent_vector randvec": "write random_tangent(x, seed)",
    }
)


def _advice(name: str, table: Table, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, [word for word in known if not word.startswith("_")], 1, 0.75)
    return table.get(name) or (f"did you mean {close[0]}?" if close else "")


def no_attribute(owner: str, name: str, table: Table, known: Iterable[str] = ()) -> AttributeError:
    advice = "" if name.startswith("_") else _advice(name, table, known)
    return AttributeError(f"{owner} has no attribute {name!r}" + (f"; {advice}" if advice else ""))


def correcting(table: Table, usage: str = "") -> Callable[[Callable[P, R]], Callable[P, R]]:
    """A call that does not fit the signature is told what to write. `usage` is for wrong positions."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature, is_method = inspect.signature(function), function.__name__ == "__init__"
        known = list(signature.parameters)[is_method:]

        @functools.wraps(function)
        def checked(*arguments: P.args, **options: P.kwargs) -> R:
            name = type(arguments[0]).__name__ if is_method else function.__name__
            if unknown := next((option for option in options if option not in known), None):
                advice = _advice(unknown, table, known) or f"its arguments are {', '.join(known)}"
                raise TypeError(f"rs.{name} has no option {unknown}=; {advice}")
            try:
                return function(*arguments, **options)
            except TypeError:
                # Only now, since binding a signature shows in the time of a small solve.
                if (misfit := _misfit(signature, arguments, options)) is None:
                    raise
            advice = usage if "too many" in misfit else ""
            raise TypeError(f"rs.{name}{_bare(signature, is_method)}: {misfit}. {advice}".rstrip())

        return checked

    return decorate


def _misfit(signature: inspect.Signature, arguments: tuple[Any, ...], options: dict[str, Any]) -> str | None:
    try:
        signature.bind(*arguments, **options)
    except TypeError as error:
        return str(error)
    return None


def _bare(signature: inspect.Signature, is_method: bool) -> inspect.Signature:
    parameters: list[Any] = list(signature.parameters.values())[is_method:]
    return inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters])
