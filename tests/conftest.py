import os

import pytest


@pytest.fixture(scope="session", autouse=True)
def kernel_cache(tmp_path_factory):
    """An empty kernel cache for the whole run, unless the caller names one."""
    with pytest.MonkeyPatch.context() as patch:
        if "RIEMANN_SYMBOLIC_CACHE" not in os.environ:
            patch.setenv("RIEMANN_SYMBOLIC_CACHE", str(tmp_path_factory.mktemp("kernels")))
        patch.setenv("MPLBACKEND", "Agg")
        yield os.environ["RIEMANN_SYMBOLIC_CACHE"]
