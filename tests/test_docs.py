"""Every Python block of the README and the manual runs, in the order of its page, and every link leads somewhere."""

import importlib.util
import re
from pathlib import Path

import jax
import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

matplotlib.use("Agg")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page):
        for module, remedy in (("mpi4py", "bash scripts/install_mpi.sh"),):
            if re.search(rf"^(import|from) {module}", block, re.MULTILINE) and not importlib.util.find_spec(module):
                pytest.skip(f"the rest of the page needs {module}: {remedy}")
        with jax.enable_x64(False):  # a reader has JAX's default
            exec(compile(block, page.name, "exec"), names)
    assert "jaxiid" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / name).exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / name).read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
