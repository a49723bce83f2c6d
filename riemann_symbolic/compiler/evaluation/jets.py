"""Functions of many small matrices that need not be Hermitian, with their derivatives.

A jet is M + ε₁E₁ + ε₂E₂ + ε₁ε₂E₁₂ with ε₁² = ε₂² = 0, as an array of one, two or four tiles; the bits of a
tile's number name its ε's. A method made of sums, products and inverses, run on jets, also gives its own
Fréchet derivatives. None uses eigenvectors, so repeated eigenvalues do no harm.
"""

from __future__ import annotations

import math

import numpy as np

from ...native import small

Array = np.ndarray
# Beyond this order SciPy's Schur methods are faster, even one item at a time.
LARGEST_ORDER = 32
# Each series, with two derivatives, is exact to rounding up to its reach.
_EXP_SERIES, _EXP_REACH = np.array([1 / math.factorial(k) for k in range(20)]), 1.0
_ARTANH_SERIES, _LOG_REACH = 1 / np.arange(1.0, 48, 2), 0.6
_MOST_STEPS = 40
# Newton's method squares its error, so a step from one this small leaves only rounding.
_SETTLED = 1e-8
# The relative residual above which a root is left to a Schur method.
_TRUSTED = 1e-12


def derivative(function: tuple[str, float], matrices: Array, *directions: Array) -> Array:
    """Of the order that the directions number, from 0 to 2. An item that fails is not finite."""
    name, exponent = function

    def job(*tiles: Array) -> Array:
        jet = np.stack([*tiles, np.zeros_like(tiles[0])] if len(tiles) == 3 else tiles)
        return (_power(jet, exponent) if name == "power" else _exp(jet) if name == "exp" else _log(jet))[-1]

    return small.in_tiles(job, matrices, *directions)


def _times(a: Array, b: Array) -> Array:
    out = np.zeros(a.shape)
    for whole in range(len(a)):
        for part in range(whole + 1):
            if part & whole == part:
                small.product(a[part], b[whole - part], onto=out[whole])
    return out


def _inverse(a: Array) -> Array:
    out = np.zeros(a.shape)
    out[0] = small.inverse(a[0])
    for whole in range(1, len(a)):
        total = np.zeros(a.shape[1:])
        for part in range(1, whole + 1):
            if part & whole == part:
                small.product(a[part], out[whole - part], onto=total)
        small.product(-out[0], total, onto=out[whole])
    return out


def _shifted(a: Array, shift: float) -> Array:
    out = a.copy()
    small.diagonal(out[0])[...] += shift
    return out


def _series(coefficients: Array, a: Array) -> Array:
    """Paterson and Stockmeyer's scheme: Horner's in a⁴, with cubics for coefficients."""
    square = _times(a, a)
    powers, fourth = np.stack([a, square, _times(square, a)]), _times(square, square)
    total = None
    for cubic in coefficients.reshape(-1, 4)[::-1]:
        term = np.einsum("k,k...->...", cubic[1:], powers)
        small.diagonal(term[0])[...] += cubic[0]
        total = term if total is None else np.add(term, _times(total, fourth), out=term)
    assert total is not None
    return total


def _reach(tile: Array) -> Array:
    """Bounds ‖Mᵏ‖^(1/k) for k > 1, which is far below ‖M‖ if M is far from normal (Al-Mohy and Higham)."""
    square = small.product(tile, tile)
    cube = small.product(square, tile)
    return np.sqrt(np.maximum(np.sqrt(small.squared_norms(square)), np.cbrt(small.squared_norms(cube))))


def _exp(a: Array) -> Array:
    """By scaling and squaring."""
    reach = _reach(a[0]) / _EXP_REACH
    halvings = np.maximum(np.frexp(reach)[1], 0)
    result = _series(_EXP_SERIES, a * np.where(np.isfinite(reach), np.ldexp(1.0, -halvings), np.nan))
    for done in range(halvings.max()):
        result = np.where(halvings > done, _times(result, result), result)
    return result


def _roots(a: Array) -> tuple[Array, Array]:
    """a^½ and a^−½, by Denman and Beavers' iteration."""
    root, reciprocal = a, _shifted(np.zeros(a.shape), 1.0)
    # Each order of derivative settles one step after the one before.
    steps_left = len(a).bit_length()
    for _ in range(_MOST_STEPS):
        over_root, over_reciprocal = _inverse(root), _inverse(reciprocal)
        sizes = [small.squared_norms(jet[0]) for jet in (root, reciprocal, over_root, over_reciprocal)]
        scale = np.sqrt(np.sqrt(np.sqrt(sizes[2] / sizes[0] * (sizes[3] / sizes[1]))))
        error = small.squared_norms(_shifted(_times(root[:1], reciprocal[:1]), -1.0)[0])
        root = root * (scale / 2) + over_reciprocal * (0.5 / scale)
        reciprocal = reciprocal * (scale / 2) + over_root * (0.5 / scale)
        steps_left -= not (error > _SETTLED**2).any()
        if not steps_left:
            break
    residual = small.squared_norms(small.product(root[0], root[0]) - a[0])
    is_trusted = (residual <= _TRUSTED**2 * small.squared_norms(a[0])) & (error <= _SETTLED**2)
    mark = np.where(is_trusted, 1.0, np.nan)
    return root * mark, reciprocal * mark


def _log(a: Array) -> Array:
    """Takes roots until a is near I, where log a = 2 artanh((a − I)/(a + I))."""
    a, factors = a.copy(), np.full(a.shape[-1], 2.0)
    for _ in range(_MOST_STEPS):
        far = np.flatnonzero(_reach(_shifted(a[:1], -1.0)[0]) > _LOG_REACH)
        if not far.size:
            break
        a[..., far] = _roots(a.take(far, axis=-1))[0]
        factors[far] *= 2
    else:
        factors[far] = np.nan
    ratio = _times(_shifted(a, -1.0), _inverse(_shifted(a, 1.0)))
    return _times(ratio, _series(_ARTANH_SERIES, _times(ratio, ratio))) * factors


def _power(a: Array, exponent: float) -> Array:
    if exponent % 0.5:
        return _exp(exponent * _log(a))
    if exponent % 1:
        a, exponent = _roots(a)[exponent < 0], 2 * exponent
    elif exponent < 0:
        a = _inverse(a)
    result = a if exponent else _shifted(np.zeros(a.shape), 1.0)
    for digit in f"{abs(int(exponent)):b}"[1:]:
        result = _times(result, result)
        if digit == "1":
            result = _times(result, a)
    return result
