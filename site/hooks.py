"""MkDocs's hooks. The site has the repository's layout, so a link that works in plain Markdown works in it too."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]

_SOURCES = ("README.md", "CHANGELOG.md", "tests/reference/README.md")
_SOURCES += ("docs/**/*.md", "docs/**/*.png", "results/*.md", "results/*.png")
_EXAMPLE_LINK = re.compile(r"(\]\([./]*examples/\w+)\.py\)")
_SUBSCRIPT = re.compile(r"(```.*?```|`.*?`)|(?<=\b[Gs])_([xz]+)", re.DOTALL)  # Code comes first, to be passed over.
# Other classes only fill in their base's methods.
_WITH_MEMBERS = ("Estimate", "Family", "HierarchicalHead", "Model", "Status", "Summaries")
_TABLE_OF_NAMES = re.compile(r"^\| in `([\w.]+)` \|.*\n(?:\|.*\n)+", re.MULTILINE)


def on_config(config: MkDocsConfig) -> None:
    fence = {"name": "math", "class": "math", "format": _mathml}
    config.mdx_configs["pymdownx.superfences"] = {"custom_fences": [fence]}


def _mathml(source: str, *_: Any, **__: Any) -> str:
    """Browsers set MathML themselves, so the site needs no script and no network."""
    return f'<div class="math">{convert(source, display="block")}</div>'


def on_files(files: Files, config: MkDocsConfig) -> Files:
    of_theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = [path.relative_to(ROOT).as_posix() for pattern in (*_SOURCES, "site/*.css") for path in ROOT.glob(pattern)]
    own = [File(path, str(ROOT), config.site_dir, config.use_directory_urls) for path in paths]
    return Files([*of_theme, *own, *(_listing(path, config) for path in sorted(ROOT.glob("examples/*.py")))])


def _listing(path: Path, config: MkDocsConfig) -> File:
    content = f"# {path.name}\n\n```python\n{path.read_text(encoding='utf-8')}```\n"
    return File.generated(config, f"examples/{path.stem}.md", content=content)


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.src_uri == "docs/reference.md":
        markdown = _TABLE_OF_NAMES.sub(_with_docstrings, markdown)
    if page.file.src_uri == "docs/mathematics.md":
        markdown = _SUBSCRIPT.sub(lambda match: match[1] or f"<sub>{match[2]}</sub>", markdown)
    return _EXAMPLE_LINK.sub(r"\1.md)", markdown)


def _with_docstrings(table: re.Match[str]) -> str:
    """Each name in the first column becomes a link to its docstring, which follows the table."""
    module, (header, rule, *rows), names = table[1], table[0].splitlines(), []
    for at, row in enumerate(rows):
        first, rest = row.split(" | ", 1)
        names += re.findall(r"`(\w+)`", first)
        rows[at] = re.sub(r"`(\w+)`", rf"[`\1`][{module}.\1]", first) + " | " + rest
    alone = "\n    options: {members: false}"
    docstrings = [f"\n::: {module}.{name}" + alone * (name not in _WITH_MEMBERS) for name in names]
    return "\n".join([header, rule, *rows, *docstrings, ""])
