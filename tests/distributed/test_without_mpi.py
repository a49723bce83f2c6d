"""What needs no MPI: that it is left alone, the share of cores, and reading a share of a file."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sparse
from support import RAYLEIGH, ROOT, poisson

import riemann_symbolic as rs
from riemann_symbolic.distributed import machine
from riemann_symbolic.files.shares import read_share


def test_a_serial_run_never_imports_mpi(tmp_path):
    sparse.save_npz(tmp_path / "a.npz", poisson(5, 2))
    arguments = [
        "solve",
        str(RAYLEIGH.generate(tmp_path)),
        f"A={tmp_path / 'a.npz'}",
        "-o",
        str(tmp_path / "x"),
    ]
    script = (
        f"import sys, riemann_symbolic as rs; from riemann_symbolic.cli.main import main; main({arguments}); "
        f"assert rs.load_result({arguments[-1]!r}).gather().success; "
        "assert not {'mpi4py', 'petsc4py'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT, timeout=300)


def test_rows_without_mpi_name_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(ImportError, match='"mpi" extra'):
        RAYLEIGH.bind(A=rs.Rows(poisson(5, 2)))


def test_gamg_is_for_rows():
    with pytest.raises(rs.DataError, match="rs.Rows"):
        rs.minimize(RAYLEIGH.bind(A=poisson(5, 2)), preconditioner="gamg")


def test_ranks_share_the_cores_that_they_see(monkeypatch):
    monkeypatch.setattr(machine, "allowed_cores", lambda: np.inf)
    left, right = frozenset(range(4)), frozenset(range(4, 8))
    assert machine.share_of_cores([left | right] * 4, 0) == 2
    assert [machine.share_of_cores([left, left, right], k) for k in range(3)] == [2, 2, 4]
    monkeypatch.setattr(machine, "allowed_cores", lambda: 3)
    assert machine.share_of_cores([left, right], 0) == 1.5


GENERAL = sparse.random_array((23, 23), density=0.2, rng=np.random.default_rng(0), format="csr")
WRITERS = {
    "general.mtx": lambda path: scipy.io.mmwrite(path, GENERAL[:, :9]),
    "pattern.mtx": lambda path: scipy.io.mmwrite(
        path, GENERAL + GENERAL.T, field="pattern", symmetry="symmetric"
    ),
    "skew.mtx": lambda path: scipy.io.mmwrite(path, GENERAL - GENERAL.T, symmetry="skew-symmetric"),
    "hermitian.mtx": lambda path: scipy.io.mmwrite(path, 1j * (GENERAL - GENERAL.T), symmetry="hermitian"),
    "packed.npz": lambda path: sparse.save_npz(path, GENERAL),
    "plain.npz": lambda path: sparse.save_npz(path, GENERAL, compressed=False),
    "tall.npy": lambda path: np.save(path, np.asfortranarray(GENERAL.toarray()[:, :3])),
}


@pytest.mark.parametrize("name", WRITERS)
def test_shares_of_a_file_make_up_its_matrix(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    shares = [read_share(path, lambda count, ends=ends: ends) for ends in ((0, 7), (7, 7), (7, 23))]
    stacked = sparse.vstack(list(map(sparse.csr_array, shares)))
    assert np.array_equal(stacked.toarray(), sparse.csr_array(rs.read_matrix(path)).toarray())
    path.write_bytes(path.read_bytes()[:-40])
    assert read_share(path, lambda count: (0, 7)) is None
