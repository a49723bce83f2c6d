"""The switches of the special paths, and the benchmark that turns them off."""

import re

import numpy as np
import pytest
from support import ROOT

import riemann_symbolic as rs

# The benchmarks are no part of the installed package.
with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(ROOT)
    from benchmarks import ablation, minpack


def test_every_switch_is_read():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "riemann_symbolic").rglob("*.py"))
    assert set(re.findall(r"tuning\.paths\.(\w+)", source)) == set(ablation.PATHS)


def test_only_the_paths_that_a_case_takes_are_switched_off():
    model, start = minpack.rosenbrock(2)
    default, without = ablation.ablate(lambda: rs.find_zero(model, start).success, ablation.PATHS, 0)
    assert "watchdog" in without and "davidson" not in without
    assert default.is_solved and without["watchdog"].products > default.products


@pytest.mark.parametrize("factor", [1, 10, 100])
@pytest.mark.parametrize(
    "system, size, zero",
    [(minpack.rosenbrock, 2, [1, 1]), (minpack.powell_badly_scaled, 2, [1.098159e-5, 9.106147])],
)
def test_hard_systems_from_afar(system, size, zero, factor):
    model, start = system(size)
    result = rs.find_zero(model, minpack.farther(start, factor))
    assert result.success
    np.testing.assert_allclose(np.sort(result.x), zero, rtol=1e-6)
