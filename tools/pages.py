"""Run pages of the manual, and write their output and figures back: ``python -m tools.pages``.

A ``text`` block that follows a ``python`` block is what that prints, with any CoverageWarning. An
image that follows either is the figure that it leaves open.
"""

import io
import re
import sys
import textwrap
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(\n```text\n(?P<text>.*?)^```\n)?"
    r"(\n!\[[^]]*\]\((?P<figure>[^)]+)\)\n)?",
    re.DOTALL | re.MULTILINE,
)


def run(page: Path) -> Iterator[tuple[re.Match[str], str, Any]]:
    """Each block in turn, with what it printed, and its figure or None."""
    import matplotlib.pyplot as plt

    import pymc_lossbayes as lb

    def show(message: Any, category: type[Warning], *_: Any) -> None:
        is_ours = category is lb.CoverageWarning
        text = textwrap.fill(f"{category.__name__}: {message}", 100)
        print(text, file=printed if is_ours else sys.stderr)

    namespace: dict[str, Any] = {"__name__": "__main__"}
    for block in BLOCK.finditer(page.read_text("utf-8")):
        printed = io.StringIO()
        # Standard output has PyMC's progress bars too.
        namespace["print"] = partial(print, file=printed)
        with warnings.catch_warnings():
            warnings.simplefilter("always", lb.CoverageWarning)
            warnings.showwarning = show
            exec(compile(block["code"], page.name, "exec"), namespace)
        lines = [line.rstrip() + "\n" for line in printed.getvalue().splitlines()]
        yield block, "".join(lines), plt.gcf() if plt.get_fignums() else None
        plt.close("all")


def redraw(page: Path) -> None:
    """Make a page show what its code gives."""
    text = page.read_text("utf-8")
    outputs = []
    for block, printed, figure in run(page):
        if block["figure"] and figure:
            figure.savefig(page.parent / block["figure"], dpi=100, metadata={"Software": None})
        if block["text"] is not None:
            outputs.append((*block.span("text"), printed))
    for start, stop, printed in reversed(outputs):
        text = text[:start] + printed + text[stop:]
    page.write_text(text, "utf-8")


def notebook(page: Path) -> str:
    """A page as a Jupyter notebook, without the outputs that it shows."""
    import jupytext

    text = BLOCK.sub(lambda block: f"```python\n{block['code']}```\n", page.read_text("utf-8"))
    # A notebook is opened away from the other pages, so links to them become plain words.
    cells = jupytext.reads(re.sub(r"\[([^][]+)\]\([./\w-]+\.md[^)]*\)", r"\1", text), "md")
    cells.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    return jupytext.writes(cells, "ipynb")


if __name__ == "__main__":
    for name in sys.argv[1:] or PAGES:
        redraw(Path(name))
