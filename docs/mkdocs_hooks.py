"""Lay the site out like the repository, so that one set of links works both there and on the site."""

import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

REPO = Path(__file__).resolve().parents[1]


def _linked(page: Path) -> set[Path]:
    """The files of the repository that a page links to. MkDocs reports those that are missing."""
    targets = re.findall(r"(?:\]\(|<img src=\")([^)#\"]+)", page.read_text())
    paths = {(page.parent / target).resolve() for target in targets}
    return {path for path in paths if path.is_file() and path.is_relative_to(REPO)}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The theme's files, the README, the pages under docs/, and whatever these link to."""
    site = Files(file for file in files if file.src_dir != config.docs_dir)
    waiting = {REPO / "README.md", REPO / "docs/site.css", *(REPO / "docs").rglob("*.md")}
    while waiting:
        path = waiting.pop()
        if (name := path.relative_to(REPO).as_posix()) not in site.src_uris:
            site.append(File(name, str(REPO), config.site_dir, config.use_directory_urls))
            waiting |= _linked(path) if path.suffix == ".md" else set()
    return site


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In a table, GitHub needs a backslash before a bar in code. Python-Markdown would print it."""
    code = re.compile(r"`[^`]+`")
    return re.sub(
        r"(?m)^\|.*", lambda row: code.sub(lambda span: span[0].replace(r"\|", "|"), row[0]), markdown
    )


class ExampleSections(griffe.Extension):
    """Griffe takes `>>>` for code only under the heading "Examples:". Accept the singular too."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
