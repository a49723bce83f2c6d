import dataclasses
import json
import os
import pickle
import signal
import sys

import numpy as np
import pytest
from support import RAYLEIGH, poisson

import riemann_symbolic as rs


@pytest.fixture(scope="module")
def model():
    return RAYLEIGH.bind(A=poisson(40, 1))


@pytest.fixture(scope="module")
def result(model):
    return rs.minimize(model, seed=0)


def assert_same(first, second):
    np.testing.assert_equal(dataclasses.asdict(first), dataclasses.asdict(second))


def test_the_summary_is_short(result):
    lines = str(result).splitlines()
    assert len(lines) <= 6 and "CONVERGED" in lines[0] and f"{result.fun:.15g}" in lines[1]


def test_the_plot_shows_every_iterate(model, result):
    from matplotlib import pyplot

    axes = result.plot()
    assert len(axes.lines[0].get_ydata()) == result.nit + 1 and axes.get_yscale() == "log"
    assert {text.get_text() for text in axes.get_legend().texts} == {s.direction for s in result.history}
    exact = rs.minimize(RAYLEIGH.bind(A=[[1]]), seed=0)
    assert exact.plot(axes := pyplot.subplots()[1]) is axes
    axes.figure.canvas.draw()
    pyplot.close("all")


def test_the_plot_says_what_to_install(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match='"plot" extra'):
        result.plot()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"x": {"λ/\n": np.eye(2) * 1j, "header": np.ones(3)}, "nit": np.int64(3)},
        {"status": rs.Status.NON_FINITE, "fun": np.nan, "residual_norm": np.inf, "history": []},
    ],
)
def test_a_result_survives_saving_and_pickling(result, tmp_path, changes):
    result = dataclasses.replace(result, **changes)
    assert result.save(str(tmp_path / "any name")) == tmp_path / "any name"
    assert_same(rs.load_result(tmp_path / "any name"), result)
    assert_same(pickle.loads(pickle.dumps(result)), result)


def test_a_saved_point_starts_a_new_run(model, result, tmp_path):
    path = rs.minimize(model, seed=0, max_iterations=2).save(tmp_path / "r.npz")
    saved = rs.load_result(path)
    with np.load(path) as arrays:
        np.testing.assert_array_equal(arrays["x"], saved.x)
    for start in (saved, saved.x):
        rs.minimize(model, start).save(path)
        assert rs.load_result(path).fun == pytest.approx(result.fun, rel=1e-12)


def test_only_a_result_is_replaced(result, tmp_path):
    np.savez(data := tmp_path / "data.npz", x=np.ones(3))
    content = data.read_bytes()
    for path in (data, tmp_path):
        with pytest.raises(rs.DataError, match="not a saved result"):
            result.save(path)
    assert data.read_bytes() == content


@pytest.mark.skipif(sys.platform == "win32", reason="needs pipes and links")
def test_pipes_and_links_stay_what_they_are(result, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(rs.DataError, match="not a saved result"):
        result.save(pipe)
    (link := tmp_path / "link").symlink_to(tmp_path / "r.npz")
    result.save(link)
    assert link.is_symlink() and rs.load_result(tmp_path / "r.npz").nit == result.nit


def test_a_damaged_file_is_refused_or_read_right(result, tmp_path):
    content = result.save(path := tmp_path / "r.npz").read_bytes()
    for place in range(0, len(content), 37):
        for damaged in (content[:place], content[:place] + b"\xff" + content[place + 1 :]):
            path.write_bytes(damaged)
            try:
                assert_same(rs.load_result(path), result)
            except rs.DataError as error:
                assert "damaged" in str(error)


def test_later_formats_and_pickles_are_refused(result, tmp_path):
    with np.load(result.save(path := tmp_path / "r.npz")) as arrays:
        header = arrays["header"]
    np.savez(path, header=header, x=np.array([{}]))
    with pytest.raises(rs.DataError, match="damaged"):
        rs.load_result(path)
    later = json.dumps(json.loads(header.tobytes()) | {"format": 99})
    np.savez(path, header=np.frombuffer(later.encode(), np.uint8))
    with pytest.raises(rs.DataError, match="upgrade"):
        rs.load_result(path)


@pytest.mark.parametrize("solve", [rs.minimize, rs.find_zero])
def test_ctrl_c_in_an_inner_solve_keeps_the_best_point(model, solve):
    seen = []

    def preconditioner(r):
        if len(seen) == 2:
            signal.raise_signal(signal.SIGINT)
        return r

    # A test run in the background inherits an ignored SIGINT.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        stopped = solve(model, seed=0, preconditioner=preconditioner, callback=seen.append)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert stopped.status is rs.Status.INTERRUPTED and not stopped.success and stopped.nit == 2
    assert stopped.fun == pytest.approx(model.cost(stopped.x))
    measure = "fun" if solve is rs.minimize else "residual_norm"
    assert getattr(stopped, measure) <= min(getattr(step, measure) for step in seen)
    assert solve(model, stopped).success
