"""Every code block of the README and the manual runs, and so do the docstrings' examples."""

import doctest
import json
import re

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_lossbayes as lb
from tools.pages import BLOCK, PAGES, ROOT, notebook, run

NUMBER = re.compile(r"-?\d+\.?(\d*)")
MCMC = re.compile(r"pm\.sample\(|\.fit\(|calibrate_eta\(")


def code_of(page):
    return [block["code"] for block in BLOCK.finditer(page.read_text("utf-8"))]


def assert_shown(shown, printed, by_mcmc):
    """Chains differ between versions, so their figures need only be near those of their line."""
    assert NUMBER.sub(" ", printed).split() == NUMBER.sub(" ", shown).split()
    for ours, theirs in zip(printed.splitlines(), shown.splitlines(), strict=True):
        found, expected = ([float(x[0]) for x in NUMBER.finditer(y)] for y in (ours, theirs))
        error = np.array([1.5 * 0.1 ** len(x[1]) for x in NUMBER.finditer(theirs)])
        error += by_mcmc * 0.25 * np.abs(expected).max(initial=0)
        assert (np.abs(np.subtract(found, expected)) <= error).all(), (ours, theirs)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda x: x.stem)
def test_a_page_shows_what_its_code_gives(page):
    by_mcmc = False
    for block, printed, figure in run(page):
        by_mcmc |= bool(MCMC.search(block["code"]))
        if block["text"] is None:
            assert "CoverageWarning" not in printed
        else:
            assert_shown(block["text"], printed, by_mcmc)
        if block["figure"]:
            figure.canvas.draw()
            assert (page.parent / block["figure"]).exists()


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/gallery/*.md")), ids=lambda x: x.stem)
def test_a_case_studys_notebook_has_its_code(page):
    cells = json.loads(notebook(page))["cells"]
    code = ["".join(x["source"]) + "\n" for x in cells if x["cell_type"] == "code"]
    assert code == code_of(page) != []


def test_the_readme_lists_every_page():
    linked = set(re.findall(r"\(docs/([\w-]+\.md)\)", (ROOT / "README.md").read_text("utf-8")))
    assert linked == {page.name for page in (ROOT / "docs").glob("*.md")}


MODULES = lb, lb.causal, lb.datasets, lb.losses
PUBLIC = [x for module in MODULES for x in map(vars(module).get, module.__all__) if callable(x)]


@pytest.mark.parametrize("item", PUBLIC, ids=lambda x: x.__name__)
def test_the_docstrings(item):
    example = doctest.DocTestParser().get_doctest(
        item.__doc__, vars(lb) | {"lb": lb, "pm": pm}, item.__name__, None, 0
    )
    assert example.examples or item in (lb.Calibration, lb.ValidityReport)
    assert doctest.DocTestRunner().run(example).failed == 0
