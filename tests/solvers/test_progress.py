import io
import sys
import threading

import pytest
from support import RAYLEIGH, poisson

import riemann_symbolic as rs
from riemann_symbolic.solvers.progress import ProgressBar


@pytest.fixture
def model():
    return RAYLEIGH.bind(A=poisson(40, 1))


@pytest.mark.parametrize("solve", [rs.minimize, rs.find_zero])
def test_progress_changes_only_standard_error(model, capsys, solve):
    quiet = solve(model, seed=0)
    assert capsys.readouterr() == ("", "")
    assert solve(model, seed=0, progress=True).fun == quiet.fun
    out, err = capsys.readouterr()
    last = err.split("\r")[-1]
    assert not out and "compiling" in err and f"iteration {quiet.nit} " in last and "converged" in last


def test_the_line_moves_while_the_solver_is_busy(monkeypatch):
    drawn = threading.Event()

    class Terminal(io.StringIO):
        def write(self, text):
            if "inner residual 1.0e-03" in text:
                drawn.set()
            return super().write(text)

    monkeypatch.setattr(sys, "stderr", Terminal())
    bar = ProgressBar()
    bar.inner = 1e-3
    try:
        assert drawn.wait(600)
    finally:
        bar.close()


def test_an_error_leaves_no_thread_drawing(model):
    with pytest.raises(ZeroDivisionError):
        rs.minimize(model, seed=0, progress=True, callback=lambda iterate: 1 / 0)
    assert not any("_keep_drawing" in thread.name for thread in threading.enumerate())
