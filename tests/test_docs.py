"""The code in the manual runs, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest
from support.manual import blocks, run_page

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name == "pymc.md"))
        for page in PAGES
        if blocks(page)
    ],
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(run_page(page)) > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_tables_are_in_place(page):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [
                re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings
            ]
    assert not re.search(r"-->\s*<!-- end", text), "a benchmark's table is empty"


def test_the_spatial_example_beats_the_direct_estimates():
    names = runpy.run_path(str(ROOT / "examples" / "spatial_fay_herriot.py"))
    errors = [
        ((estimate - names["truth"]) ** 2).mean()
        for estimate in (names["table"]["estimate"], names["direct"])
    ]
    assert (
        errors[0] < 0.7 * errors[1]
        and names["covered"].mean() > 0.85
        and names["fit"].theta[1] > 0.4
    )
