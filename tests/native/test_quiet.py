import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import ROOT

from riemann_symbolic.native.quiet import warnings_ignored


def is_heard():
    try:
        warnings.warn("a complaint", RuntimeWarning, stacklevel=1)
    except RuntimeWarning:
        return True
    return False


@pytest.mark.filterwarnings("error")
def test_overlapping_threads_silence_only_themselves_and_leave_the_filters():
    before, blocks = list(warnings.filters), (warnings_ignored(), warnings_ignored())
    with ThreadPoolExecutor(1) as other:
        blocks[0].__enter__()
        assert not is_heard() and other.submit(is_heard).result()
        other.submit(blocks[1].__enter__).result()
        blocks[0].__exit__(None, None, None)
        assert is_heard() and not other.submit(is_heard).result()
        other.submit(blocks[1].__exit__, None, None, None).result()
    assert warnings.filters == before


def test_nothing_else_touches_the_filters_or_needs_a_living_main_thread():
    pattern = re.compile(r"catch_warnings|simplefilter|filterwarnings|concurrent\.futures")
    paths = (ROOT / "riemann_symbolic").rglob("*.py")
    assert [path.name for path in paths if pattern.search(path.read_text("utf-8"))] == ["quiet.py"]
