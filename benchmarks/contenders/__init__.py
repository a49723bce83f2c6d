"""Everything that gets timed.

A contender takes a task and its settings, does whatever is not to be timed, and returns a function that
makes one run and gives an `Outcome`. Modules are imported on demand, so no run pays for another's libraries.
"""

import os
from importlib import import_module
from typing import Any, NamedTuple


class Outcome(NamedTuple):
    answer: Any  # a function that gives the answer, if fetching it is not to be timed; None if there is none
    products: int | None = None
    note: str = ""


class Contender(NamedTuple):
    location: str
    choices: dict[str, list] = {}  # the candidates for each setting, with the default first

    def load(self):
        module, function = self.location.split(".")
        return getattr(import_module(f"{__name__}.{module}"), function)

    @property
    def defaults(self):
        return {name: candidates[0] for name, candidates in self.choices.items()}


THREADS = {"threads": [1, os.cpu_count()]}
BASIS = {"basis": [20, 10, 6, 40]}
MULTIGRID = ["classical", "aggregation", "blocks"]
PRIMME = {"method": ["DYNAMIC", "DEFAULT_MIN_TIME", "DEFAULT_MIN_MATVECS"], "block": [1, 4]}
SWEEP = {"sweep": ["forward", "symmetric"]}


def newton_loop(inverse, **choices):
    """The hand-written Newton loop around one of `inverses`. "short" is CG where it applies, or BiCGStab."""
    loop = {"rebuild": [20, 10_000, 8, 0], "krylov": ["short", "gmres"], "forcing": [0.1, 0.01, 0.3, 0.001]}
    return Contender("newton.solve", {"inverse": [inverse]} | choices | loop | THREADS)


CONTENDERS = {
    "solve": {
        "ours": Contender("ours.solve"),
        **{
            f"ours-{str(choice).lower()}": Contender("ours.solve", {"preconditioner": [choice]})
            for choice in (None, "jacobi", "amg", "direct")
        },
        "ours-default": Contender("ours.solve", {"tol": [None]}),
        "pymanopt": Contender(
            "toolbox.solve",
            THREADS | {"theta": [1.0, 0.5, 0.0], "max_inner": [None, 500], "radius": [1 / 8, 1]},
        ),
        "eigsh": Contender("specialists.lanczos", THREADS | BASIS),
        "shift-invert": Contender("specialists.shift_invert", THREADS | BASIS),
        "shift-invert-ours": Contender("specialists.shift_invert", THREADS | BASIS | {"library": ["ours"]}),
        "lobpcg": Contender(
            "specialists.preconditioned", THREADS | {"multigrid": [*MULTIGRID, "diagonal", "none"]}
        ),
        "primme": Contender("specialists.davidson", THREADS | PRIMME | {"multigrid": ["none", "diagonal"]}),
        "primme-amg": Contender("specialists.davidson", THREADS | PRIMME | {"multigrid": MULTIGRID}),
        "svds": Contender("specialists.singular", THREADS | {"solver": ["arpack", "propack"]}),
        "newton-krylov": Contender(
            "specialists.constrained",
            THREADS | {"method": ["gmres", "lgmres", "bicgstab"], "inner": [20, 10, 5]},
        ),
        "newton-rs": newton_loop("classical", second_pass=[False, True], **SWEEP),
        "newton-sa": newton_loop(
            "aggregation", prolongation=["local", "spectral", "energy", "plain"], visits=[1, 2], **SWEEP
        ),
        "newton-air": newton_loop("air", degree=[1, 2]),
        "newton-lu": newton_loop("lu"),
        "newton-jacobi": newton_loop("jacobi"),
        "newton-sgs": newton_loop("symmetric_gauss_seidel"),
    },
    "product": {
        "ours": Contender("ours.apply"),
        "ours-matvec": Contender("ours.matvec"),
        "pymanopt": Contender("toolbox.product", THREADS),
        "numpy": Contender("products.by_hand", THREADS),
        "jax": Contender("products.jitted", {"layout": ["padded", "bcsr", "bcoo"]}),
    },
    "continuation": {
        "ours": Contender("continuation.continued"),
        "cold-random": Contender("continuation.cold", {"is_random": [True]}),
        "cold-constant": Contender("continuation.cold", {"is_random": [False]}),
    },
    "constrained": {
        "ours": Contender("constrained.ours"),
        "scs": Contender("constrained.splitting"),
        "l-bfgs-b": Contender("constrained.quasi_newton", THREADS | {"memory": [3, 5, 10]}),
        "trust-constr": Contender("constrained.interior_point", THREADS),
    },
    "restart": {"ours": Contender("startup.second_process"), "imports": Contender("startup.imports")},
    "first": {"ours": Contender("startup.first_solve")},
}
