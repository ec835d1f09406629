"""Runs the ```python blocks of each page in order, in one namespace. A ```py block is not run."""

import re
import textwrap
from pathlib import Path

import jax
import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^[ ]*```python[ ]*\n(.*?)^[ ]*```[ ]*$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?![a-z]+:|#)([^)#\s]+)[^)]*\)")
CODE = re.compile(r"```.*?```|`[^`\n]*`", re.DOTALL)


def python_blocks(text):
    """Each block, after as many empty lines as make a traceback point into the page."""
    for match in BLOCK.finditer(text):
        yield "\n" * text.count("\n", 0, match.start(1)) + textwrap.dedent(match[1])


def test_blocks_keep_their_line_numbers():
    page = "# Title\n```python\na = 1\n```\n```py\nskipped\n```\n- item\n  ```python\n  b = 2\n  ```\n"
    assert list(python_blocks(page)) == ["\n" * 2 + "a = 1\n", "\n" * 9 + "b = 2\n"]


@pytest.fixture
def restored_precision():
    before = jax.config.jax_enable_x64
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, restored_precision):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)  # As in a reader's new interpreter.
    namespace = {"__name__": "__main__"}
    blocks = list(python_blocks(text := page.read_text(encoding="utf-8")))
    assert len(blocks) == text.count("```python")
    with jax.numpy_dtype_promotion("standard" if "import optax" in text else "strict"):  # Its Adam needs that.
        for block in blocks:
            exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = CODE.sub("", page.read_text(encoding="utf-8"))
    assert [link for link in LINK.findall(prose) if not (page.parent / link).exists()] == []
