import pytest

from riemann_symbolic import read_matrix


@pytest.fixture
def read(tmp_path):
    def read(content, suffix=".mtx", **options):
        path = tmp_path / f"matrix{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_matrix(path, **options)

    return read
