"""The manual's Python examples run as written, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


PAGES = ["README.md", *(f"docs/{page.name}" for page in sorted(ROOT.glob("docs/*.md")))]


# The tutorial, which mixes Python with commands, has a test of its own.
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in (ROOT / p).read_text("utf-8") and "tutorial" not in p]
)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys, recwarn):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL):
        exec(code, names)
    assert capsys.readouterr().out
    assert not [warning.message for warning in recwarn if warning.category.__name__ == "FitWarning"]


def test_the_links_lead_to_files():
    links = [
        page.parent / target
        for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
        for target in re.findall(r"\]\((?!https?:)([\w./-]+\.\w+)[#)]", page.read_text(encoding="utf-8"))
    ]
    assert links
    assert [link for link in links if not link.exists()] == []
