"""Hooks for MkDocs: a notebook beside each case study, and mathematics that needs no script."""

import html
import re
import sys
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

sys.path.append(str(Path(__file__).parents[1]))
from tools.pages import notebook

MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Any, config: Any) -> None:
    """Add the notebooks."""
    for file in [x for x in files.documentation_pages() if x.src_uri.startswith("gallery/")]:
        uri = file.src_uri.removesuffix(".md") + ".ipynb"
        files.append(File.generated(config, uri, content=notebook(Path(file.abs_src_path))))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Link a case study to its notebook."""
    if not page.file.src_uri.startswith("gallery/"):
        return markdown
    return markdown.replace("\n", f"\n\n[Download as a notebook]({page.file.name}.ipynb)\n", 1)


def on_page_content(content: str, **_: Any) -> str:
    """Turn LaTeX into MathML, which browsers draw themselves."""
    return MATH.sub(_mathml, content)


def _mathml(match: re.Match[str]) -> str:
    result = convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
    if "\\" in result:
        raise ValueError(f"latex2mathml does not know a command in {match[2]}")
    return result
