"""Random costs and fields, split and whole: their values, products and adjoints. Run under mpiexec.

The generated kernels run as plain Python on the real memory, so hundreds can be tried without compiling.
RIEMANN_SYMBOLIC_SOLVES sets their number.
"""

import ctypes
import os
import types

import numpy as np
import pytest
from compiler import interpreter
from compiler.random_problems import RandomProblem
from distributed.harness import rows, run

import riemann_symbolic as rs
from riemann_symbolic.runtime import module

COUNT = int(os.environ.get("RIEMANN_SYMBOLIC_SOLVES", 100))
KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 5)


class RealMemory:
    def caster(self, dtype):
        def cast(address, floats=0):
            memory = (ctypes.c_char * 2**20).from_address(int(address + 8 * floats))
            return interpreter.Pointer(np.frombuffer(memory, dtype))

        return cast


def import_kernels(text):
    def kernel(function):
        callback = KERNEL(function)
        return types.SimpleNamespace(callback=callback, address=ctypes.cast(callback, ctypes.c_void_p).value)

    native = interpreter._native(RealMemory())
    native.kernel = native.ordered_kernel = kernel
    native.words = lambda table: RealMemory().caster(np.int64)(table).memory
    namespace = {"native": native}
    exec(text.replace("from riemann_symbolic import native", ""), namespace)
    namespace["math"] = interpreter._MATH
    return types.SimpleNamespace(**namespace)


class Covered(RandomProblem):
    """With odd seeds, data of m × n is tall and dense."""

    has_integer_sizes = property(lambda self: False, lambda self, value: None)

    def __init__(self, seed):
        self.is_dense, self.wants_sparse = seed % 2, None
        super().__init__(seed, depth=1 + seed % 4 // 2, sizes={"n": 11, "m": 14, "p": 3})

    def variable(self, name):
        while True:
            x, rows, cols = super().variable(name)
            if rows != cols and cols in "p1" or rows == "1":
                return x, rows, cols

    def parameter(self, rows, cols):
        self.wants_sparse = {rows, cols} <= set("nm") and (rows == cols or not self.is_dense)
        return super().parameter(rows, cols)

    def stack_sum(self, build):
        return build()

    def chance(self, probability):
        return self.wants_sparse if probability in (0.1, 0.7) else super().chance(probability)


def results(model):
    """Whole arrays."""
    instance, manifold = model._instance, model.manifold
    x = manifold.random_point(0)
    point, unwrap = instance.at(instance.variables.unwrap(x, "x")), instance.variables.unwrap
    v = point.layout.join(unwrap(manifold.random_tangent(x, 1), "v"))
    product, adjoint = np.empty((2, len(v)))
    numbers = [point.cost, point.residual_norm, point.product(v, product)]
    point.adjoint(v, adjoint)
    by_numpy = point.layout.join(point.values(point.binding.program.derivation.field))
    spans = [factor.span for factor in instance.variables.factors]
    blocks = (
        zip(spans, point.layout.blocks(w), strict=True) for w in (point.field, product, adjoint, by_numpy)
    )
    return np.concatenate(
        [numbers, *(span.whole(block).ravel() for pairs in blocks for span, block in pairs)]
    )


def is_compared(seed):
    random = Covered(seed)
    try:
        whole = random.bind()
    except rs.DataError:
        return False
    problem, size = whole._problem, "m" if random.is_dense else "n"
    split = {node.name for node in problem._statement.parameters if node.rows == size and node.stack is None}
    data = {name: (random.data | random.sizes)[name] for name in whole._arguments}
    try:
        model = problem.bind(**data | {name: rows(data[name]) for name in split})
    except rs.DataError as error:
        assert "does not cover" in str(error), (seed, error)
        return False
    found, expected = results(model), results(whole)
    assert np.abs(found - expected).max() <= 1e-10 * (1 + np.abs(expected).max()), seed
    return bool(split)


def check():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "import_kernels", import_kernels)
        # Here a pointer does not know where its array ends.
        patch.setattr(np, "shares_memory", lambda a, b: False)
        assert sum(map(is_compared, range(COUNT))) > COUNT / 4


if __name__ == "__main__":
    run({"random expressions": check})
