import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import akrr

ROOT = Path(__file__).parent.parent
BLOCKS = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), flags=re.S | re.M))
}


@pytest.mark.parametrize("page", BLOCKS)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(BLOCKS[page]), {"__name__": "docs"})


def test_the_examples_in_docstrings_hold():
    modules = [importlib.import_module(module.name) for module in pkgutil.walk_packages(akrr.__path__, "akrr.")]
    failed, attempted = map(sum, zip(*map(doctest.testmod, modules), strict=True))
    assert attempted and not failed


def test_the_readme_has_code():
    assert "README.md" in BLOCKS
