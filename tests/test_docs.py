"""The examples of the README and the manual run, and print and draw what the pages show."""

import inspect
import re
from decimal import Decimal

import jax
import pytest

import mhglm
from experiments import pages, runs

LINK = re.compile(r"\]\((?![a-z]+:|#)([^)#\s]+)[^)]*\)")
CODE = re.compile(r"```.*?```|`[^`\n]*`", re.DOTALL)
DECIMAL = re.compile(r"(-?\d+\.\d+(?:e-\d+)?)")


def name_of(page):
    return page.relative_to(runs.ROOT).as_posix()


def links_of(page):
    return LINK.findall(CODE.sub("", page.read_text(encoding="utf-8")))


def reads_the_same(shown, printed):
    """Another CPU may round a last digit the other way."""
    shown, printed = (DECIMAL.split(" ".join(text.split())) for text in (shown, printed))
    numbers = zip(map(Decimal, shown[1::2]), map(Decimal, printed[1::2]), strict=True)
    return shown[::2] == printed[::2] and all(abs(a - b) <= Decimal(10) ** a.as_tuple().exponent for a, b in numbers)


def test_outputs_may_differ_only_in_a_last_digit():
    assert reads_the_same("a  1.25 3.22e-12 7", "a 1.26 3.21e-12 7")
    for other in ("a 1.27 3.22e-12 7", "a 1.25 3.22e-11 7", "a 1.25 3.22e-12 8", "b 1.25 3.22e-12 7", "a 1.25 7"):
        assert not reads_the_same("a 1.25 3.22e-12 7", other)


def test_examples_keep_their_line_numbers():
    page = "# Title\n```python\na = 1\n```\n```py\nskipped\n```\n- item\n  ```python\n  b = 2\n  ```\n"
    assert pages.examples(page) == [("\n" * 2 + "a = 1\n", None), ("\n" * 9 + "b = 2\n", None)]


def test_a_refresh_replaces_each_output_and_nothing_else(tmp_path):
    page = (
        "```python\na = 1\nprint(a)\n```\n\n```text\n{}```\n\nThen\n\n```python\nprint(a + 1)\n```\n\n```text\n{}```\n"
    )
    (path := tmp_path / "page.md").write_text(page.format("", "old\nlines\n"))
    pages.refresh(path)
    assert path.read_text() == page.format("1\n", "2\n")


@pytest.mark.filterwarnings("error::mhglm.FitWarning")
@pytest.mark.parametrize("page", [page for page in pages.PAGES if "```python" in page.read_text("utf-8")], ids=name_of)
def test_examples_run(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    assert len(pages.examples(text)) == text.count("```python")
    with jax.numpy_dtype_promotion("standard" if "import optax" in text else "strict"):  # Its Adam needs that.
        outputs = pages.run(page, tmp_path)
    assert len(outputs) == text.count("```text")
    assert [printed for place, printed in outputs if not reads_the_same(text[place], printed)] == []
    shown = {link.rpartition("/")[2] for link in links_of(page) if "figures/" in link}
    assert shown == {figure.name for figure in tmp_path.glob("*.png")}


@pytest.mark.parametrize("page", pages.PAGES, ids=name_of)
def test_links_lead_to_files(page):
    assert [link for link in links_of(page) if not (page.parent / link).exists()] == []


def test_the_reference_lists_every_public_name():
    text = (runs.ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = [
        f"{module}.{name}"
        for module, rows in re.findall(r"^\| in `([\w.]+)` .*\n((?:\|.*\n)+)", text, re.MULTILINE)
        for row in rows.splitlines()
        for name in re.findall(r"`(\w+)`", row.split(" | ")[0])
    ]
    assert sorted(listed) == sorted(
        f"{module.__name__}.{name}"
        for module in (mhglm, mhglm.baselines, mhglm.nn, mhglm.simulate)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    )
