"""The same problem under other names, which SymPy sorts in another order."""

import string
from functools import cache

import sympy as sp
from solvers.trials.trial import Trial

import riemann_symbolic as rs

LETTERS = string.ascii_uppercase + string.ascii_lowercase
# Each alphabet compiles anew, so there are few. The last one mixes variables and parameters differently.
ALPHABETS = {
    "renamed backwards": LETTERS[::-1],
    "renamed mixed": "".join(LETTERS[(19 * place + 7) % 52] for place in range(52)),
}


class Names:
    """Makes the symbols of a problem. `alphabet` replaces the letters of their names."""

    def __init__(self, alphabet):
        self.table = str.maketrans(LETTERS, alphabet)

    def __call__(self, name):
        return name.translate(self.table)

    def symbols(self, names):
        return sp.symbols(self(names))

    def variable(self, name, manifold):
        return rs.Variable(self(name), manifold)

    def parameter(self, name, *shape, **properties):
        return rs.Parameter(self(name), shape, **properties)

    def form(self, name, point, rows="m"):
        """The affine function J·y − Jb, for the name J."""
        size = self.symbols(rows)
        return self.parameter(name, size, point.shape[0]) * point - self.parameter(
            f"{name}b", size, point.shape[1]
        )

    def keys(self, values):
        return {self(name): value for name, value in values.items()} if isinstance(values, dict) else values


@cache
def declared(declare, alphabet):
    return declare(Names(alphabet))


def named_trial(change, declare, data, start, judge, **options):
    """The trial under the names that the change asks for. The judge keeps the original ones."""
    alphabet = ALPHABETS.get(change, LETTERS)
    names = Names(alphabet)

    def judge_renamed(point):
        return judge({name: point[names(name)] for name in start} if isinstance(start, dict) else point)

    return Trial(declared(declare, alphabet), names.keys(data), names.keys(start), judge_renamed, **options)
