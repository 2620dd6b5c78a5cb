"""Every code block of the README and the manual runs, and so do the docstrings' examples."""

import doctest
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm
import pytest

import pymc_lossbayes as lb

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def run(page):
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readme_prints_what_it_shows(capsys):
    run(ROOT / "README.md")
    assert capsys.readouterr().out == blocks(ROOT / "README.md", "text")[0]


@pytest.mark.parametrize(
    "page",
    [x for x in sorted((ROOT / "docs").glob("*.md")) if blocks(x, "python")],
    ids=lambda x: x.stem,
)
def test_the_manual(page):
    run(page)


def test_the_readme_lists_every_page():
    linked = set(re.findall(r"\(docs/([\w-]+\.md)\)", (ROOT / "README.md").read_text("utf-8")))
    assert linked == {page.name for page in (ROOT / "docs").glob("*.md")}


PUBLIC = [getattr(module, name) for module in (lb, lb.causal) for name in module.__all__]


@pytest.mark.parametrize(
    "item", [x for x in PUBLIC if ">>>" in x.__doc__], ids=lambda x: x.__name__
)
def test_the_docstrings(item):
    example = doctest.DocTestParser().get_doctest(
        item.__doc__, vars(lb) | {"lb": lb, "pm": pm}, item.__name__, None, 0
    )
    assert doctest.DocTestRunner().run(example).failed == 0
