import gzip
import io
import tarfile

import numpy as np
import pytest

from riemann_symbolic import DataError


def scalar(value):
    return f"%%MatrixMarket matrix array real general\n1 1\n{value}\n".encode()


def archive(files, mode="w:gz"):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode=mode) as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return packed.getvalue()


SUITESPARSE = {"x/x_b.mtx": scalar(2), "x/._x.mtx": b"\0", "x/x.mtx": scalar(1), "x/x_name.txt": b"words"}


@pytest.mark.parametrize("mode", ["w", "w:gz", "w:bz2", "w:xz"])
@pytest.mark.parametrize(("name", "value"), [(None, 1), ("b", 2), ("x_b", 2), ("x_b.mtx", 2), ("x/x.mtx", 1)])
def test_suitesparse_layout(read, tmp_path, mode, name, value):
    assert read(archive(SUITESPARSE, mode), ".tar.gz", name=name).item() == value
    assert len(list(tmp_path.iterdir())) == 1


def test_the_only_matrix_file_is_read_with_its_options(read):
    assert read(archive({"README": b"words", "a.mtx.gz": gzip.compress(scalar(3))})).item() == 3
    assert read(archive({"graph.txt": b"1 2 5\n"}), format="edges")[1, 0] == 5
    np.savez(file := io.BytesIO(), A=[1], b=[2])
    assert read(archive({"data.npz": file.getvalue()}), name="b").item() == 2


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        (archive({"a.mtx": scalar(1), "b.mtx": scalar(2)}), None, "several.*'a.mtx', 'b.mtx'"),
        (archive(SUITESPARSE), "c", "named 'c'"),
        (archive({"a.mtx": scalar("x")}), None, "a.mtx in .*line 3"),
        (archive({"a.tar": archive(SUITESPARSE)}), None, "within an archive"),
        (archive(SUITESPARSE)[:-9], None, "truncated"),
        (archive(SUITESPARSE, "w")[:1024], None, "truncated"),
    ],
    ids=range(6),
)
def test_refusals(read, content, name, cause):
    with pytest.raises(DataError, match=cause):
        read(content, name=name)
