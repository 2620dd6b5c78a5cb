"""Every code block of the README and the manual runs, and so do the docstrings' examples."""

import doctest
import json
import re

import matplotlib.pyplot as plt
import pymc as pm
import pytest

import pymc_lossbayes as lb
from tests.support import may_undercover
from tools.pages import BLOCK, PAGES, ROOT, notebook, run

NUMBER = re.compile(r"-?\d+\.?(\d*)")
MCMC = re.compile(r"pm\.sample\(|\.fit\(|calibrate_eta\(")
INTERVAL = re.compile(r"(?:-?\d+\.\d+, )?from (-?\d+\.\d+) to (-?\d+\.\d+)")

# Chains differ between versions. These allow three standard errors of the difference between two.
#: As a share of the figure, for an sd or the like from 400 effective draws: 3·√2 / √(2·400).
SCALE_ERROR = 0.15
#: As a share of a 95% interval's width of 3.92 sd, for an end from 1,000 effective draws. Its
#: standard error is 2.67 sd / √1000.
INTERVAL_ERROR = 0.09


def code_of(page):
    return [block["code"] for block in BLOCK.finditer(page.read_text("utf-8"))]


def tolerance(number, by_mcmc):
    """How far one number in a page's output, given as a match of NUMBER, may be off."""
    line, decimals = number.string, len(number[1])
    if not decimals:
        # A whole number is a count or a label, unless it is a rounded percentage.
        return int(line.startswith("%", number.end()))
    rounding = 1.5 * 0.1**decimals
    if not by_mcmc:
        return rounding
    for interval in INTERVAL.finditer(line):
        if interval.start() <= number.start() < interval.end():
            return rounding + INTERVAL_ERROR * (float(interval[2]) - float(interval[1]))
    return rounding + SCALE_ERROR * abs(float(number[0]))


def assert_shown(shown, printed, by_mcmc):
    """The words must be the same, and each number within its own tolerance."""
    assert NUMBER.sub(" ", printed).split() == NUMBER.sub(" ", shown).split()
    for ours, theirs in zip(printed.splitlines(), shown.splitlines(), strict=True):
        for found, expected in zip(NUMBER.finditer(ours), NUMBER.finditer(theirs), strict=True):
            error = abs(float(found[0]) - float(expected[0]))
            assert error <= tolerance(expected, by_mcmc), (ours, theirs)


@pytest.mark.parametrize(
    ("shown", "near", "wrong", "by_mcmc"),
    [
        ("sd 0.80 and 16.10", "sd 0.85 and 15.20", "sd 1.20 and 16.10", True),
        ("95% width 0.99", "95% width 1.04", "95% width 1.99", True),
        ("18 groups: 0.80", "18 groups: 0.75", "19 groups: 0.80", True),
        ("2.18, from 2.09 to 2.28", "2.17, from 2.10 to 2.26", "2.18, from 2.09 to 2.38", True),
        ("2.18, from 2.09 to 2.28", "2.19, from 2.09 to 2.28", "2.25, from 2.09 to 2.28", True),
        ("1.9, from -0.1 to 3.9", "1.9, from 0.2 to 3.9", "1.9, from 0.9 to 3.9", True),
        ("sd 0.050", "sd 0.051", "sd 0.053", False),
        ("covers 77%", "covers 78%", "covers 80%", False),
    ],
)
def test_one_wrong_figure_fails(shown, near, wrong, by_mcmc):
    assert_shown(shown, near, by_mcmc)
    with pytest.raises(AssertionError):
        assert_shown(shown, wrong, by_mcmc)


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


MODULES = lb, lb.causal, lb.datasets, lb.losses, lb.statistics
PUBLIC = [x for module in MODULES for x in map(vars(module).get, module.__all__) if callable(x)]


@pytest.mark.parametrize("item", PUBLIC, ids=lambda x: x.__name__)
@may_undercover
def test_the_docstrings(item):
    example = doctest.DocTestParser().get_doctest(
        item.__doc__, vars(lb) | {"lb": lb, "pm": pm}, item.__name__, None, 0
    )
    assert example.examples or item in (lb.Calibration, lb.ValidityReport)
    assert doctest.DocTestRunner().run(example).failed == 0
