"""The README and the manual: their code runs, and they point at things that exist."""

import re
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pymanopt_tucker as pt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *)```python\b[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


def run_blocks(page):
    text, namespace = read(page), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # The padding makes a traceback give the line of the page.
        padding = "\n" * text.count("\n", 0, block.start(2))
        exec(compile(padding + textwrap.dedent(block[2]), str(page), "exec"), namespace)


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in read(p)], ids=lambda p: p.name)
def test_code_of_a_page_runs(page, tmp_path, monkeypatch):
    assert len(BLOCK.findall(read(page))) == read(page).count("```python")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    try:
        run_blocks(page)
    finally:
        plt.close("all")


def test_a_failing_block_is_reported_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nzero = 0\n```\n\n- item\n  ```python\n  1 / zero\n  ```\n")
    with pytest.raises(ZeroDivisionError) as failure:
        run_blocks(page)
    assert failure.traceback[-1].lineno + 1 == 7


def test_readme_links_to_every_page_and_to_nothing_missing():
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", read(ROOT / "README.md"))
    linked = {ROOT / target for target in targets}
    assert [path for path in linked if not path.exists()] == []
    assert set(PAGES[1:]) <= linked


def test_scripts_that_the_pages_name_exist():
    scripts = {name for page in PAGES for name in re.findall(r"examples/[\w/]+\.py", read(page))}
    assert scripts
    assert [name for name in scripts if not (ROOT / name).exists()] == []


def test_api_page_has_every_public_name():
    from pymanopt_tucker import sklearn

    documented = re.findall(r"^::: pymanopt_tucker\.([^_]\S*)", read(ROOT / "docs/api.md"), re.M)
    public = [*pt.__all__, *(f"sklearn.{name}" for name in sklearn.__all__)]
    assert sorted(documented) == sorted(public)
