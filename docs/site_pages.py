"""A MkDocs hook for the text that stands elsewhere: the README, CONTRIBUTING and the docstrings."""

import re
from operator import attrgetter
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import torchioc

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> Files:
    pages = {"index.md": _moved("README.md"), "contributing.md": _moved("CONTRIBUTING.md")}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def _moved(name: str) -> str:
    text = (ROOT / name).read_text(encoding="utf-8")
    text = re.sub(r"\[([^]]+)\]\((LICENSE|CITATION\.cff)\)", r"\1", text)
    return text.replace("](docs/", "](").replace("](CONTRIBUTING.md", "](contributing.md")


def on_page_markdown(markdown: str, page: Any, config: Any, files: Files) -> str:
    """Each name that the API page lists becomes its docstring, with those of the members beside it."""
    if page.file.src_uri != "api.md":
        return markdown
    return re.sub(r"^- `torchioc\.([\w.]+)`(.*)$", _docstrings, markdown, flags=re.MULTILINE)


def _docstrings(line: re.Match[str]) -> str:
    found, members = attrgetter(line[1])(torchioc), re.findall(r"`(\w+)`", line[2])
    options = (
        f"{{heading: {line[1]}, toc_label: {line[1]}, members: {members}, inherited_members: {members}}}"
    )
    return f"::: {found.__module__}.{found.__name__}\n    options: {options}\n"
