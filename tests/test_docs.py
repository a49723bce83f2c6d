"""The Python blocks of the README and of docs/ run, and their relative links resolve."""

import re
import sys
import textwrap
import types
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
from support import RAYLEIGH, ROOT

import riemann_symbolic as rs

PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^ *```(?P<language>\w*)[^\n]*\n(?P<code>.*?)^ *``` *$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([^)\s]+)[^)]*\)|^\[[^\]]+\]: +(\S+)", re.MULTILINE)

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def python_blocks(text):
    """Each block, padded so that a traceback gives the page's own line numbers."""
    return [
        "\n" * text.count("\n", 0, block.start("code")) + textwrap.dedent(block["code"])
        for block in FENCED.finditer(text)
        if block["language"] == "python"
    ]


def prose(page):
    return FENCED.sub("", page.read_text("utf-8"))


def anchors(page):
    """The names that GitHub gives to the page's headings."""
    headings = re.findall(r"^#+ +(.+?) *$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for link in map("".join, LINK.findall(re.sub(r"`[^`\n]*`", "", prose(page)))):
        url = urlsplit(link)
        if url.scheme or url.netloc:
            continue
        target = page.parent / unquote(url.path) if url.path else page
        names_heading = url.fragment and target.suffix == ".md"
        if not target.exists() or (names_heading and unquote(url.fragment) not in anchors(target)):
            broken.append(link)
    return broken


@every_page
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A real module, so that what a page defines can be pickled.
    module = types.ModuleType("documentation_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for block in python_blocks(page.read_text("utf-8")):
        exec(compile(block, str(page), "exec"), vars(module))


@every_page
def test_relative_links_resolve(page):
    assert broken_links(page) == []


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert set(re.findall(r"`rs\.(\w+)", text)) == set(rs.__all__)
    model = RAYLEIGH.bind(A=np.diag([1, 2]))
    result = rs.minimize(model, seed=0)
    owners = {"problem": RAYLEIGH, "model": model, "manifold": model.manifold, "result": result}
    for label, owner in owners.items():
        # Only what is split over ranks has rows.
        listed = set(re.findall(rf"`{label}\.(\w+)", text)) - {"rows"}
        assert listed == {name for name in dir(owner) if not name.startswith("_")}


def test_the_index_lists_every_example_and_marks_those_that_draw():
    folder = ROOT / "examples"
    listed = re.findall(r"\]\((\w+\.py)\)( ◆)?", (folder / "README.md").read_text("utf-8"))
    drawing = {path.name: "savefig" in path.read_text("utf-8") for path in folder.glob("*.py")}
    assert {name: bool(mark) for name, mark in listed} == drawing


def test_blocks_are_found_with_their_line_numbers():
    text = "```sh\nls\n```\n```python\na = 1\n```\n- item\n  ```python\n  b = 2\n  ```\n"
    assert python_blocks(text) == ["\n" * 4 + "a = 1\n", "\n" * 8 + "b = 2\n"]


def test_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `title`\n[a](page.md#a-title) [b](#gone) [`c`](gone.md) `f[0](x)`\n[d]: lost.md\n")
    assert broken_links(page) == ["#gone", "gone.md", "lost.md"]
