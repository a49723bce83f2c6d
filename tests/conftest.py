import os

import pytest


@pytest.fixture(scope="session", autouse=True)
def kernel_cache(tmp_path_factory):
    """An empty kernel cache for the whole run, unless the caller names one."""
    with pytest.MonkeyPatch.context() as patch:
        if "RIEMANN_SYMBOLIC_CACHE" not in os.environ:
            # Parallel workers have folders side by side, and share the cache.
            base = tmp_path_factory.getbasetemp()
            folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "kernels"
            folder.mkdir(exist_ok=True)
            patch.setenv("RIEMANN_SYMBOLIC_CACHE", str(folder))
        patch.setenv("MPLBACKEND", "Agg")
        yield os.environ["RIEMANN_SYMBOLIC_CACHE"]
