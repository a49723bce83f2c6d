"""Costs at points where their plain formulas overflow or divide 0 by 0, each beside its meaning in mpmath."""

from typing import Any, NamedTuple

import mpmath as mp
import numpy as np
import scipy.sparse as sparse
import sympy as sp

import riemann_symbolic as rs

n, m, i, j, s = sp.symbols("n m i j s")
x = rs.Variable("x", rs.Euclidean(n))
w, y = rs.Parameter("w", (n,)), rs.Parameter("y", (n,))
W, S = rs.Parameter("W", (n, n)), rs.Parameter("S", (n, n), sparse=True)
C = rs.Parameter("C", (n, n, 1))
H, exp, log = sp.HadamardProduct, sp.exp, sp.log
ONES = sp.OneMatrix(n, 1)

WEIGHTS, LABELS = [0.0, 2.0, 0.5], [1.0, 0.0, 0.25]
LINKS = [[0.0, 1.0, 2.0], [0.5, 0.0, 0.0], [0.0, 3.0, 0.0]]
DATA = {
    "w": np.array(WEIGHTS),
    "y": np.array(LABELS),
    "W": np.array(LINKS),
    "S": sparse.csr_array(LINKS),
    "C": np.array(LINKS)[:, :, None],
    "s": 3.0,
}
PAIRS = [(a, b) for a in range(3) for b in range(3) if LINKS[a][b]]


class Case(NamedTuple):
    cost: Any
    exact: Any
    points: list
    data: dict = {}
    # Whether the formula loses hundreds of digits, as 1 − tanh(800) does.
    cancels: bool = False

    def bind(self, problem):
        names = {parameter.name for parameter in problem._statement.parameters}
        return problem.bind(n=3, **{name: v for name, v in (DATA | self.data).items() if name in names})


def each(function, exact, points, cancels=False):
    """A function of each entry. `function` takes the module to call functions from, SymPy or mpmath."""
    cost = rs.sum(x.applyfunc(lambda t: function(sp, t)))
    return Case(cost, lambda v: sum((exact or function)(mp, t) for t in v), points, cancels=cancels)


def of(function, vector=x):
    return vector.applyfunc(function)


def lse(values, weights=None):
    return mp.log(sum(c * mp.exp(t) for c, t in zip(weights or [1] * len(values), values, strict=True)))


def softmax(v):
    total = lse(v)
    return [mp.exp(t - total) for t in v]


def dot(a, b):
    return sum(p * q for p, q in zip(a, b, strict=True))


def sigmoid(f, t):
    return 1 / (1 + f.exp(-t))


TAILS = [[800.0, -800.0, 0.3], [400.0, -400.0, 0.0], [40.0, -2.0, -30.0]]
SPREAD = [[900.0, 899.0, -900.0], [-900.0, -901.0, -899.5], [2000.0, 0.5, -0.5], [0.3, -0.2, 1.0]]
NEAR_ZERO = [[0.0, 1e-9, -1e-4], [1e-2, 0.05, -0.1], [0.2, -0.3, 0.7], [1e-200, 0.249, 0.251]]
ABOVE_ZERO = [[abs(t) for t in point] for point in NEAR_ZERO]
BELOW_ONE = [[1 - t for t in point] for point in ABOVE_ZERO]
ORIGIN = [[0.0, 0.0, 0.0], [1e-9, 0.0, -1e-8], [0.01, 0.1, 0.05], [0.5, -1.0, 2.0]]

IN_THE_TAILS = {
    "log(1 + exp t)": lambda f, t: f.log(1 + f.exp(t)),
    "log(3 + 2 exp(−2t))": lambda f, t: f.log(3 + 2 * f.exp(-2 * t)),
    "plain width": lambda f, t: 1e-3 * f.log(1 + f.exp((0.6 - t) / 1e-3)),
    "narrower width": lambda f, t: f.log(1 + f.exp((t - 0.3) / 2.0**-14)),
    "1/(1 + exp(−t))": sigmoid,
    "exp t/(1 + exp t)": lambda f, t: f.exp(t) / (1 + f.exp(t)),
    "sharp sigmoid": lambda f, t: f.exp(1024.0 * t - 1024.0) / (1 + f.exp(1024.0 * t - 1024.0)),
    "logistic density": lambda f, t: f.exp(-t) / (1 + f.exp(-t)) ** 2,
    "t·sigmoid": lambda f, t: t * sigmoid(f, t),
    "log sigmoid": lambda f, t: f.log(sigmoid(f, t)),
    "log(1 − sigmoid)": lambda f, t: f.log(1 - sigmoid(f, t)),
    "log(1 − exp t/(1 + exp t))": lambda f, t: f.log(1 - f.exp(t) / (1 + f.exp(t))),
    "with an offset": lambda f, t: f.log(1 - f.exp(t - 2.0) / (1 + f.exp(t - 2.0))),
    "sigmoid·log sigmoid": lambda f, t: sigmoid(f, t) * f.log(sigmoid(f, t)),
    "tanh": lambda f, t: f.tanh(t),
    "tanh by exp": lambda f, t: (f.exp(t) - f.exp(-t)) / (f.exp(t) + f.exp(-t)),
    "tanh by exp(2t)": lambda f, t: (f.exp(2 * t) - 1) / (f.exp(2 * t) + 1),
    "sinh/cosh": lambda f, t: f.sinh(t) / f.cosh(t),
    "sech": lambda f, t: f.sech(t) ** 2,
    "log cosh": lambda f, t: f.log(f.cosh(t)),
    "log(1 − tanh)": lambda f, t: f.log((1 - f.tanh(t)) / 2),
    "log(1 − tanh²)": lambda f, t: f.log(1 - f.tanh(t) ** 2),
    "mish": lambda f, t: t * f.tanh(f.log(1 + f.exp(t))),
    "log(exp a + exp b)": lambda f, t: f.log(f.exp(t) + f.exp(-2 * t)),
    "log(1 + exp a + exp b)": lambda f, t: f.log(1 + f.exp(t) + f.exp(2 * t)),
    "log(t² + exp t)": lambda f, t: f.log(t**2 + f.exp(t)),
    "log(1 + 2^t)": lambda f, t: f.log(1 + 2**t),
    "root of a sum": lambda f, t: f.sqrt(1 + f.exp(t)) / (1 + f.exp(t / 2)),
    "two wells": lambda f, t: -f.log(f.exp(-((t - 1) ** 2)) + 2 * f.exp(-((t + 1) ** 2))),
    "t/(exp t − 1)": lambda f, t: t / (f.exp(t) - 1),
    "log(sinh t/t)": lambda f, t: f.log(f.sinh(t) / t),
    "Gudermannian": lambda f, t: f.atan(f.exp(t)),
}
AT_ZERO = {
    "sin t/t": lambda f, t: f.sin(t) / t,
    "sin(πt)/(πt)": lambda f, t: f.sin(f.pi * t) / (f.pi * t),
    "sin(50t)/t": lambda f, t: f.sin(50 * t) / t,
    "t/sin t": lambda f, t: t / f.sin(t),
    "(1 − cos t)/t²": lambda f, t: (1 - f.cos(t)) / t**2,
    "(t − sin t)/t³": lambda f, t: (t - f.sin(t)) / t**3,
    "(exp t − 1)/t": lambda f, t: (f.exp(t) - 1) / t,
    "log(1 + t)/t": lambda f, t: f.log(1 + t) / t,
    "atan t/t": lambda f, t: f.atan(t) / t,
    "erf t/t": lambda f, t: f.erf(t) / t,
    "t·cot t": lambda f, t: t * f.cot(t),
    "Langevin": lambda f, t: f.coth(t) - 1 / t,
    "sin²t/t²": lambda f, t: f.sin(t) ** 2 / t**2,
    "sin(t − ¼)/(t − ¼)": lambda f, t: f.sin(t - 0.25) / (t - 0.25),
    "t⁴·log t²": lambda f, t: t**4 * f.log(t**2),
}
AT_ONE = {
    "acos²": lambda f, t: f.acos(t) ** 2,
    "acos⁴": lambda f, t: f.acos(t) ** 4,
    "acos/sqrt(1 − t²)": lambda f, t: f.acos(t) / f.sqrt(1 - t**2),
    "θ/sin θ": lambda f, t: f.acos(t) / f.sin(f.acos(t)),
    "acos((3t − 1)/2)²": lambda f, t: f.acos((3 * t - 1) / 2) ** 2,
    "acos(√t)²": lambda f, t: f.acos(f.sqrt(t)) ** 2,
    "(π/2 − asin)²": lambda f, t: (f.pi / 2 - f.asin(t)) ** 2,
    "acosh(2 − t)²": lambda f, t: f.acosh(2 - t) ** 2,
    "asin(√(1 − t))²": lambda f, t: f.asin(f.sqrt(1 - t)) ** 2,
    "log t/(t − 1)": lambda f, t: f.log(t) / (t - 1),
    "Gaussian of the angle": lambda f, t: f.exp(-(f.acos(t) ** 2)),
}

E, SQUARE, LENGTH = of(exp), x * x.T, rs.norm(x)
SOFTMAX, SIGMOID = E / rs.sum(E), of(lambda t: sigmoid(sp, t))
GAPS = x * ONES.T - ONES * x.T
GRAM_POINTS = [[60.0, 30.0, 29.0], [40.0, -41.0, 39.0], [0.3, -0.2, 1.0]]


def rowwise(v, term):
    return sum(lse([term(v, a, b) for b in range(3)], LINKS[a]) ** 2 for a in range(3))


def length(v):
    return mp.sqrt(dot(v, v))


CASES = {
    **{name: each(function, None, TAILS, cancels=True) for name, function in IN_THE_TAILS.items()},
    **{name: each(function, None, NEAR_ZERO) for name, function in AT_ZERO.items()},
    **{name: each(function, None, BELOW_ONE) for name, function in AT_ONE.items()},
    "Gompertz": each(lambda f, t: f.exp(-f.exp(-t)), None, TAILS),
    "bump": each(lambda f, t: f.exp(-1 / t**2), None, NEAR_ZERO[:3]),
    "|t|^s": each(lambda f, t: abs(t) ** s, lambda f, t: abs(t) ** 3, NEAR_ZERO),
    "t^s": each(lambda f, t: t**s, lambda f, t: t**3, [[1e-200, 1e-9, 0.5]]),
    "s-norm": Case(
        rs.sum(of(lambda t: abs(t) ** s)) ** (1 / s),
        lambda v: sum(abs(t) ** 1000 for t in v) ** (1 / mp.mpf(1000)),
        [[0.0, 50.0, -50.1], [1e-3, 0.0, 1.001e-3]],
        {"s": 1000.0},
    ),
    "sin t/t of a sparse matrix": Case(
        rs.sum(of(lambda t: sp.sin(t) / t, H(S, SQUARE))),
        lambda v: sum(mp.sinc(LINKS[a][b] * v[a] * v[b]) for a in range(3) for b in range(3)),
        NEAR_ZERO[:3],
    ),
    "cos √t": each(lambda f, t: f.cos(f.sqrt(t)), None, ABOVE_ZERO),
    "sin(st)/t": each(lambda f, t: f.sin(s * t) / t, lambda f, t: f.sin(3 * t) / t, NEAR_ZERO),
    "softplus": Case(rs.sum(rs.softplus(x)), lambda v: sum(lse([0, t]) for t in v), TAILS),
    "softplus of a scalar": Case(rs.softplus(rs.inner(w, x)), lambda v: lse([0, dot(WEIGHTS, v)]), SPREAD),
    "softplus in a Sum": Case(
        sp.Sum(w[i] * rs.softplus(x[i]), (i, 0, n - 1)),
        lambda v: dot(WEIGHTS, [lse([0, t]) for t in v]),
        TAILS,
    ),
    "plain width in a Sum": Case(
        sp.Sum(log(1 + exp((0.5 - x[i]) / 2.0**-12)), (i, 0, n - 1)),
        lambda v: sum(lse([0, 4096 * (0.5 - t)]) for t in v),
        [[0.5, 0.4999, -3.0]],
    ),
    "cross-entropy": Case(
        -rs.inner(y, of(log, SIGMOID)) - rs.inner(ONES - y, of(log, ONES - SIGMOID)),
        lambda v: sum(c * lse([0, -t]) + (1 - c) * lse([0, t]) for c, t in zip(LABELS, v, strict=True)),
        TAILS,
    ),
    # Sums of exponentials
    "logsumexp": Case(rs.logsumexp(x), lse, SPREAD),
    "log of a Sum": Case(log(sp.Sum(exp(x[i]), (i, 0, n - 1))), lse, SPREAD),
    "log of entries": Case(log(exp(x[0]) + exp(x[1]) + exp(x[2])), lse, SPREAD),
    "log of a mean": Case(
        s * log(rs.sum(of(lambda t: exp(t / s))) / n),
        lambda v: 3 * (lse([t / 3 for t in v]) - mp.log(3)),
        SPREAD,
    ),
    "log(1 + sum)": Case(log(1 + rs.sum(E)), lambda v: lse([0, *v]), SPREAD),
    "weights": Case(log(rs.inner(w, E)), lambda v: lse(v, WEIGHTS), SPREAD),
    "weights as a mask": Case(rs.logsumexp(x, w), lambda v: lse(v, WEIGHTS), SPREAD),
    "weights in a Sum": Case(log(sp.Sum(w[i] * exp(x[i]), (i, 0, n - 1))), lambda v: lse(v, WEIGHTS), SPREAD),
    "weights in two places": Case(
        rs.sum(of(log, (W + W.T) * H(w, E))) + rs.sum(of(log, W * H(ONES + y, E))),
        lambda v: sum(
            lse(v, [(LINKS[a][b] + LINKS[b][a]) * WEIGHTS[b] for b in range(3)])
            + lse(v, [LINKS[a][b] * (1 + LABELS[b]) for b in range(3)])
            for a in range(3)
        ),
        SPREAD,
    ),
    "weights as a diagonal": Case(log(rs.sum(rs.diag(w) * E)), lambda v: lse(v, WEIGHTS), SPREAD),
    "a scalar weight of zero": Case(log(s * exp(x[0]) + exp(x[1])), lambda v: v[1], SPREAD, {"s": 0.0}),
    "variable weights": Case(log(rs.inner(H(x, x), E)), lambda v: lse(v, [t * t for t in v]), SPREAD),
    "weights between terms": Case(
        rs.sum(of(log, H(w, E) + H(y, of(exp, -x)))),
        lambda v: sum(lse([t, -t], [a, b]) for t, a, b in zip(v, WEIGHTS, LABELS, strict=True)),
        SPREAD,
    ),
    "a stack": Case(
        log(sp.Sum(w[i] * exp(rs.inner(C[i], x)), (i, 0, n - 1))),
        lambda v: lse([dot(row, v) for row in LINKS], WEIGHTS),
        SPREAD,
    ),
    "softmax": Case(rs.inner(y, E) / rs.sum(E), lambda v: dot(LABELS, softmax(v)), SPREAD),
    "Boltzmann mean": Case(rs.inner(x, E) / rs.sum(E), lambda v: dot(v, softmax(v)), SPREAD),
    "softmax residual": Case(
        rs.norm(W * SOFTMAX - y) ** 2,
        lambda v: sum((dot(row, softmax(v)) - c) ** 2 for row, c in zip(LINKS, LABELS, strict=True)),
        SPREAD,
    ),
    "softmax quadratic": Case(
        rs.inner(SOFTMAX, W * SOFTMAX),
        lambda v: dot(softmax(v), [dot(row, softmax(v)) for row in LINKS]),
        SPREAD,
    ),
    "log softmax": Case(
        rs.inner(y, of(log, SOFTMAX)), lambda v: dot(LABELS, [t - lse(v) for t in v]), SPREAD
    ),
    "softmax entropy": Case(
        rs.inner(SOFTMAX, of(log, SOFTMAX)), lambda v: dot(softmax(v), [t - lse(v) for t in v]), SPREAD
    ),
    "log of one probability": Case(log(exp(x[2]) / rs.sum(E)), lambda v: v[2] - lse(v), SPREAD),
    "row softmax": Case(
        rs.inner(W, rs.diag(rs.sum(of(exp, SQUARE), axis=1)) ** -1 * of(exp, SQUARE)),
        lambda v: sum(dot(LINKS[a], softmax([v[a] * t for t in v])) for a in range(3)),
        GRAM_POINTS,
    ),
    "row softmax in a Sum": Case(
        sp.Sum(
            W[i, j] * exp(x[i] * x[j]) / sp.Sum(exp(x[i] * x[m]), (m, 0, n - 1)), (i, 0, n - 1), (j, 0, n - 1)
        ),
        lambda v: sum(dot(LINKS[a], softmax([v[a] * t for t in v])) for a in range(3)),
        GRAM_POINTS,
    ),
    "trace": Case(log(sp.Trace(of(exp, SQUARE))), lambda v: lse([t * t for t in v]), GRAM_POINTS),
    # Quotients and entropy
    **{
        f"quotient at {unit:g}": Case(
            rs.inner(x, W * x) / rs.inner(x, H(y, x)),
            lambda v: dot(v, [dot(row, v) for row in LINKS]) / dot(LABELS, [t * t for t in v]),
            SPREAD[3:],
            {"W": unit * DATA["W"], "y": unit * DATA["y"]},
        )
        for unit in (1e-250, 1e250)
    },
    **{
        f"entrywise quotient at {unit:g}": Case(
            rs.sum(H(S * x, sp.HadamardPower(W * H(x, x), -1))) + rs.sum(of(log, W * H(x, x))),
            lambda v, unit=unit: sum(
                dot(r, v) / dot(r, [t * t for t in v]) + mp.log(unit * dot(r, [t * t for t in v]))
                for r in LINKS
            ),
            SPREAD[3:],
            {"W": unit * DATA["W"], "S": unit * DATA["S"]},
        )
        for unit in (1e-250, 1e250)
    },
    "norm of tiny data": Case(
        rs.norm(W * x) / rs.norm(H(y, x)),
        lambda v: (
            length([dot(row, v) for row in LINKS]) / length([a * b for a, b in zip(LABELS, v, strict=True)])
        ),
        SPREAD[3:],
        {"W": 1e-140 * DATA["W"], "y": 1e-140 * DATA["y"]},
    ),
    "t²/(1 + t²)": each(lambda f, t: t**2 / (1 + t**2) + t**4 / (3 + t**4), None, [[1e70, -1e-70, 0.5]]),
    "t·log t": each(lambda f, t: t * f.log(t), None, [[1e-300, 1e-170, 0.5]]),
    "t²·log t": each(lambda f, t: t**2 * f.log(t), None, [[1e-300, 1e-170, 0.5]]),
    "binary entropy": each(
        lambda f, t: -t * f.log(t) - (1 - t) * f.log(1 - t), None, [[1e-250, 1 - 1e-15, 0.5]]
    ),
    "t·log(t/3)": each(lambda f, t: t * f.log(t / 3), None, [[1e-300, 1e-170, 0.5]]),
    "entropy as a dot product": Case(
        rs.inner(x, of(log)), lambda v: dot(v, map(mp.log, v)), [[1e-300, 1e-170, 0.5]]
    ),
    "entropy with a weight of zero": Case(
        rs.inner(H(w, x), of(log, H(w, x))),
        lambda v: sum(c * t * mp.log(c * t) for c, t in zip(WEIGHTS, v, strict=True) if c),
        [[0.3, 1e-170, 0.5]],
    ),
    "entropy with a row of zeros": Case(
        rs.inner(W * x, of(log, W * x)),
        lambda v: sum(t * mp.log(t) for t in (v[1] + 2 * v[2], v[0] / 2)),
        [[0.3, 0.2, 0.5]],
        {"W": np.array([*LINKS[:2], [0, 0, 0]])},
    ),
    "divergence from data with zeros": Case(
        sp.Sum(w[i] * log(w[i] / x[i]), (i, 0, n - 1)),
        lambda v: sum(c * mp.log(c / t) for c, t in zip(WEIGHTS, v, strict=True) if c),
        [[0.0, 0.2, 0.5], [-1.0, 0.2, 0.5]],
    ),
    # Norms at the origin
    "‖x‖³": Case(LENGTH**3, lambda v: length(v) ** 3, ORIGIN),
    "sin‖x‖/‖x‖": Case(
        x[0] * sp.sin(LENGTH) / LENGTH, lambda v: v[0] * mp.sin(length(v)) / length(v), ORIGIN
    ),
    "(1 − cos‖x‖)/‖x‖²": Case(
        (1 - sp.cos(LENGTH)) / LENGTH**2, lambda v: (1 - mp.cos(length(v))) / dot(v, v), ORIGIN
    ),
    "cos(s‖x‖)": Case(sp.cos(s * LENGTH), lambda v: mp.cos(3 * length(v)), ORIGIN),
    "tanh(s‖x‖)/‖x‖": Case(
        sp.tanh(s * LENGTH) / LENGTH, lambda v: mp.tanh(3 * length(v)) / length(v), ORIGIN
    ),
    "log cosh‖x‖": Case(log(sp.cosh(LENGTH)), lambda v: mp.log(mp.cosh(length(v))), [*ORIGIN, SPREAD[0]]),
    # Hinges
    **{
        f"hinge to the {q}": each(
            lambda f, t, q=q: sp.Max(0, 1 - t) ** q,
            lambda f, t, q=q: max(0, 1 - t) ** q,
            [[-2.0, 0.5, 1e200]],
        )
        for q in (2, 2.5, 3)
    },
    "hinge in a Sum": Case(
        sp.Sum(sp.Max(x[i] - y[i], 0) ** 2 + sp.Min(0, x[i]) ** 3, (i, 0, n - 1)),
        lambda v: sum(max(t - c, 0) ** 2 + min(0, t) ** 3 for t, c in zip(v, LABELS, strict=True)),
        SPREAD,
    ),
    "hinge of a norm": Case(sp.Max(0, LENGTH - 1) ** 2, lambda v: max(0, length(v) - 1) ** 2, ORIGIN),
    "hinge of a scalar": Case(sp.Max(0, rs.inner(w, x)) ** 2, lambda v: max(0, dot(WEIGHTS, v)) ** 2, SPREAD),
}

for kind, mask in (("dense", W), ("sparse", S)):
    CASES |= {
        f"logsumexp under a {kind} mask": Case(
            rs.logsumexp(SQUARE, mask=mask),
            lambda v: lse([v[a] * v[b] for a, b in PAIRS], [LINKS[a][b] for a, b in PAIRS]),
            GRAM_POINTS,
        ),
        f"rows under a {kind} mask": Case(
            rs.norm(of(log, rs.sum(H(mask, of(exp, SQUARE)), axis=1))) ** 2,
            lambda v: rowwise(v, lambda v, a, b: v[a] * v[b]),
            GRAM_POINTS,
        ),
        f"columns under a {kind} mask": Case(
            rs.norm(of(log, rs.sum(H(mask.T, of(exp, SQUARE)), axis=0))) ** 2,
            lambda v: rowwise(v, lambda v, a, b: v[a] * v[b]),
            GRAM_POINTS,
        ),
        f"a {kind} matrix of weights": Case(
            rs.norm(of(log, mask * E)) ** 2, lambda v: rowwise(v, lambda v, a, b: v[b]), SPREAD
        ),
        f"a {kind} bilinear form": Case(
            log(rs.inner(E, mask * of(exp, -x))),
            lambda v: lse([v[a] - v[b] for a, b in PAIRS], [LINKS[a][b] for a, b in PAIRS]),
            SPREAD,
        ),
        f"poles under a {kind} mask": Case(
            rs.inner(mask, of(lambda t: 1 / t**2 + log(t**2) + sp.sqrt(t**2), GAPS)),
            lambda v: sum(
                LINKS[a][b] * (1 / (t := v[a] - v[b]) ** 2 + mp.log(t**2) + abs(t)) for a, b in PAIRS
            ),
            [[0.3, -0.2, 1.0]],
        ),
        f"overflow under a {kind} mask": Case(
            sp.Trace(mask.T * of(exp, SQUARE)),
            lambda v: sum(LINKS[a][b] * mp.exp(v[a] * v[b]) for a, b in PAIRS),
            [[100.0, 0.01, -0.02]],
        ),
        f"angles under a {kind} mask": Case(
            rs.sum(H(mask, of(lambda t: sp.acos(t) ** 2, SQUARE))),
            lambda v: sum(LINKS[a][b] * mp.acos(v[a] * v[b]) ** 2 for a, b in PAIRS),
            [[2.0, 0.5, -0.25]],
        ),
    }


def exact_derivatives(case, point):
    """By differences in hundreds of digits, a hair beside the point, where nothing is 0/0."""
    sizes = [abs(t) for t in point if t] or [1.0]
    digits = 25 - int(np.log10(min(*sizes, 1.0)))
    with mp.workdps(5 * digits + 50 + 700 * case.cancels):
        h = mp.mpf(10) ** -digits
        centre = [mp.mpf(t) + (place + 4) * h for place, t in enumerate(point)]

        def at(*moves):
            moved = [t + h * sum(sign for b, sign in moves if a == b) for a, t in enumerate(centre)]
            return mp.re(case.exact(moved))

        value, ahead = at(), [at((a, 1)) for a in range(3)]
        hessian = np.zeros((3, 3))
        for a, b in zip(*np.triu_indices(3), strict=True):
            hessian[a, b] = hessian[b, a] = (at((a, 1), (b, 1)) - ahead[a] - ahead[b] + value) / h**2
        return float(value), np.array([float((f - value) / h) for f in ahead]), hessian
