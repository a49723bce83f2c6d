"""The cases: which instance, which contenders, and which targets each one counts towards."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from benchmarks import instances, matrices
from benchmarks.constrained import problems as constrained
from benchmarks.spectra import instances as spectra
from benchmarks.spectra import operators
from benchmarks.systems import instances as systems

OURS, PLAIN, DEFAULT, TOOLBOX = "ours", "ours-none", "ours-default", "pymanopt"
FIXED = ("ours-amg", "ours-direct", PLAIN, "ours-jacobi")
# The likely winner goes first, because it sets the time limit of the others.
FACTORS, MULTIGRID, PLAIN_KRYLOV = (
    ("shift-invert-ours", "shift-invert"),
    ("primme-amg", "lobpcg"),
    ("primme", "eigsh"),
)
LOBPCG_FIRST = MULTIGRID + PLAIN_KRYLOV + FACTORS
FACTOR_FIRST = FACTORS + MULTIGRID + PLAIN_KRYLOV
LANCZOS_FIRST = PLAIN_KRYLOV + MULTIGRID + FACTORS

# name: rows, and specialists. Lanczos without a shift would have to factorise a mass matrix.
SPECTRA = {
    "membrane": (48_641, FACTOR_FIRST[:-1]),
    "plate": (40_000, FACTOR_FIRST[:-1]),
    "cantilever": (27_456, FACTOR_FIRST[:-1]),
    "free_body": (19_425, FACTOR_FIRST[:-1]),
    "anderson": (125_000, LANCZOS_FIRST),
    "heisenberg": (65_536, LANCZOS_FIRST),
    "neighbours": (100_000, FACTOR_FIRST),
    "network": (50_000, LANCZOS_FIRST),
}

# name: file, lowest eigenvalue, a residual that pins it down, specialists
REAL = {
    "bcspwr10": ("bcspwr10.mtx", -3.08680333548087, None, LANCZOS_FIRST),
    "1138_bus": ("1138_bus.mtx.gz", 0.00351686000748, 1e-6, FACTOR_FIRST),
    "bcsstk25": ("bcsstk25.mtx", 240.157023, 1e-2, FACTOR_FIRST),
}

# name: instance, whether it is on a 2-D grid, the linear solvers of its Newton loops
SYSTEMS = {
    "convection2d": (systems.convection2d, True, "sa rs air lu"),
    "convection3d": (systems.convection3d, False, "sa sgs jacobi rs air"),
    "reaction": (systems.reaction, True, "rs sa lu"),
    "control": (systems.control, True, "rs sa lu"),
    "harmonic": (systems.harmonic, True, "rs sa lu"),
    "delay": (systems.delay, True, "rs sa lu"),
    "completion": (systems.completion, False, "jacobi"),
    "graph": (systems.graph, False, "jacobi sgs sa"),
    "elasticity": (systems.elasticity, True, "sa lu"),
}


@dataclass(frozen=True)
class Case:
    name: str
    build: Callable  # gives one task, or a list of them that are timed together
    tags: str  # words by which the targets find their cases
    rivals: tuple[str, ...] = ()  # only the fastest of these counts
    toolbox: bool = True
    own: tuple[str, ...] = (OURS,)
    fixed: tuple[str, ...] = ()
    task: str = "solve"
    file: str | None = None
    patience: float = 1  # multiplies the time limit

    @property
    def solvers(self):
        return self.own + self.fixed + self.rivals + (TOOLBOX,) * self.toolbox

    @property
    def available(self):
        return self.file is None or (matrices.DATA / self.file).exists()

    @property
    def family(self):
        return self.name.rpartition("-")[0]

    def has(self, tag):
        return tag in self.tags.split()


def sized(family, n, build, *arguments, **options):
    return Case(f"{family}-{n:.0e}".replace("e+0", "e"), partial(build, n, *arguments), **options)


def lowest_eigenpair_cases(medium, large):
    tags = "sparse lowest pairs"
    synthetic = partial(sized, rivals=LOBPCG_FIRST)
    yield synthetic("poisson2d", medium, instances.poisson, 2, tags=f"{tags} growth")
    yield synthetic("poisson2d", large, instances.poisson, 2, tags=f"{tags} growth", fixed=FIXED)
    yield synthetic("poisson3d", medium, instances.poisson, 3, tags=tags)
    # Here the unpreconditioned run is never cut short: it also gives the time of a Krylov iteration.
    choices = {"own": (OURS, PLAIN), "fixed": tuple(name for name in FIXED if name != PLAIN)}
    yield synthetic("poisson3d", large, instances.poisson, 3, tags=f"{tags} iteration scaling", **choices)
    yield synthetic("graph", medium, instances.graph, tags=tags)
    for name, (file, lowest, tol, rivals) in REAL.items():
        yield Case(
            name, partial(instances.real_matrix, file, lowest, tol), tags, rivals, fixed=FIXED, file=file
        )


def spectrum_cases(quick):
    for count in (10,) if quick else (1, 10, 50):
        for family, (rows, rivals) in SPECTRA.items():
            build = partial(
                spectra.eigenpairs, family, rows // (20 if quick else 1), count, rivals[0] in FACTORS
            )
            yield Case(f"pairs-{family}-{count}", build, "pairs", rivals, toolbox=False)
        build = partial(spectra.singular_triplets, "counts", 3000 if quick else 60_000, count)
        yield Case(f"triplets-counts-{count}", build, "triplets", ("svds",), toolbox=False)


def system_cases(medium, large):
    for family, (build, planar, inverses) in SYSTEMS.items():
        options = {
            "tags": "system planar" if planar else "system",
            "rivals": tuple(f"newton-{inverse}" for inverse in inverses.split()),
            "own": (OURS, DEFAULT),
        }
        for n in (medium, large):
            yield sized(f"system-{family}", n, build, toolbox=False, **options)
    options = {"tags": "exact", "own": (DEFAULT,), "toolbox": False}
    yield sized("system-exact-completion", medium, systems.exact_completion, **options)


def constrained_cases(quick):
    options = {"task": "constrained", "toolbox": False}
    yield sized(
        "lovasz",
        60 if quick else 1000,
        constrained.lovasz,
        tags="lovasz",
        rivals=("scs",),
        patience=2,
        **options,
    )
    rivals = ("l-bfgs-b", "trust-constr")
    yield sized(
        "obstacle", 1000 if quick else 10**5, constrained.obstacle, tags="obstacle", rivals=rivals, **options
    )


def every_case(quick):
    medium, large, huge = (10**3, 10**4, 10**5) if quick else (10**5, 10**6, 10**7)
    sides, order, count = ((10, 10), 20, 50) if quick else ((20, 25), 100, 1000)
    alone = {"toolbox": False}

    yield from lowest_eigenpair_cases(medium, large)
    for manifold in ("stiefel", "grassmann"):
        yield sized(
            manifold, medium, instances.eigenpairs, manifold, tags="sparse pairs", rivals=FACTOR_FIRST
        )
    yield sized("svd", medium, instances.truncated_svd, tags="sparse triplets", rivals=("svds",))
    yield from spectrum_cases(quick)
    for dimension in (2, 3):
        options = {"tags": "operator", "rivals": ("eigsh",), **alone}
        yield sized(
            f"operator-{dimension}d", 2000 if quick else 30_000, operators.plane_waves, dimension, **options
        )
    options = {"rivals": ("cold-random", "cold-constant"), "task": "continuation", **alone}
    yield Case("continuation", partial(instances.gross_pitaevskii, large // 4), "continuation", **options)
    yield sized("gross-pitaevskii", large, instances.gross_pitaevskii, tags="sparse", fixed=FIXED)
    yield Case(
        "maxcut", partial(instances.max_cut, "G11.txt", 629.164783, 20), "sparse maxcut", file="G11.txt"
    )
    yield Case(f"spd-{sides[0] * sides[1]}", partial(instances.log_det, sides), "spd")
    yield Case(f"karcher-{order}", partial(instances.karcher, order), "")
    yield Case(f"small-x{count}", partial(instances.small_batch, count), "")
    yield sized("field", large, instances.perron, tags="field", rivals=("newton-krylov",), **alone)
    yield sized("completion", medium, instances.completion, tags="completion", **alone)
    yield from system_cases(medium, large)
    yield from constrained_cases(quick)
    for p in (1, 8):
        tags = "product vector" if p == 1 else "product"
        options = {"rivals": ("numpy", "jax"), "own": (OURS, "ours-matvec"), "task": "product"}
        yield sized(f"product-p{p}", large, instances.product, p, tags=tags, **options)
    tiny = partial(instances.poisson, 100, 2)
    yield Case("second-process", tiny, "restart", ("imports",), task="restart", patience=4, **alone)
    yield Case("first-solve", tiny, "first", task="first", patience=10, **alone)
    yield sized("poisson3d", huge, instances.poisson, 3, tags="scaling", own=(PLAIN,), patience=4, **alone)


def cases(quick):
    for case in every_case(quick):
        if quick:
            # At these sizes the time goes into starting processes, so there are fewer contenders too.
            case = replace(case, rivals=case.rivals[:1], fixed=case.fixed if case.has("growth") else ())
        yield case
