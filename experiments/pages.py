"""Runs the examples of the README and the manual, and writes what they print and draw into the pages.

A ```python block is run, after the earlier ones of its page; a ```py block is not. A ```text block right after it
holds what it prints. A figure that it saves is kept in docs/figures.
"""

import argparse
import contextlib
import io
import re
import shutil
import tempfile
import textwrap
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib

from . import runs

PAGES = [runs.ROOT / "README.md", *sorted((runs.ROOT / "docs").rglob("*.md"))]
FIGURES = runs.ROOT / "docs" / "figures"

_BLOCK = re.compile(r"^ *```python *\n(.*?)^ *``` *$(?:\n\n```text\n(.*?)^```$)?", re.MULTILINE | re.DOTALL)


class Example(NamedTuple):
    code: str  # after as many empty lines as make a traceback point into the page
    output: slice | None  # of the page's text


def examples(text: str) -> list[Example]:
    return [
        Example(
            "\n" * text.count("\n", 0, match.start(1)) + textwrap.dedent(match[1]),
            None if match[2] is None else slice(*match.span(2)),
        )
        for match in _BLOCK.finditer(text)
    ]


def run(page: Path, folder: Path) -> list[tuple[slice, str]]:
    """Runs the examples in `folder`, as in a reader's new interpreter. Gives each output's place, and its true text."""
    matplotlib.use("Agg")
    namespace, outputs, was_double = {"__name__": "__main__"}, [], jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    try:
        for code, output in examples(page.read_text(encoding="utf-8")):
            with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, str(page), "exec"), namespace)
            if output:
                outputs.append((output, "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())))
    finally:
        jax.config.update("jax_enable_x64", was_double)
    return outputs


def refresh(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        for place, printed in reversed(run(page, Path(folder))):
            text = text[: place.start] + printed + text[place.stop :]
        for figure in Path(folder).glob("*.png"):
            shutil.copyfile(figure, FIGURES / figure.name)
    runs.write_text(page, text)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="default: all that show output")
    for page in parser.parse_args(argv).pages or PAGES:
        if any(example.output for example in examples(page.read_text(encoding="utf-8"))):
            refresh(page)


if __name__ == "__main__":
    runs.forgo_cache()
    main()
