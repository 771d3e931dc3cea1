"""A MkDocs hook for the pages that stand elsewhere: the README, CONTRIBUTING, and the docstrings."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import torchioc

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> Files:
    pages = {"index.md": _moved("README.md"), "contributing.md": _moved("CONTRIBUTING.md")}
    for name, content in (pages | {"reference.md": _reference()}).items():
        files.append(File.generated(config, name, content=content))
    return files


def _moved(name: str) -> str:
    text = (ROOT / name).read_text(encoding="utf-8")
    text = re.sub(r"\[([^]]+)\]\((LICENSE|CITATION\.cff)\)", r"\1", text)
    return text.replace("](docs/", "](").replace("](CONTRIBUTING.md", "](contributing.md")


def _reference() -> str:
    lines = ["# Docstrings"]
    for module in (torchioc, torchioc.nn, torchioc.forward, torchioc.systems):
        lines.append(f"## `{module.__name__}`")
        lines += [f"::: {getattr(module, name).__module__}.{name}" for name in module.__all__]
    return "\n\n".join(lines)
