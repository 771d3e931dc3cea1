"""The manual's Python examples run as written, and its links lead somewhere."""

import re
from operator import attrgetter

import pytest
from released import PAGES, ROOT, examples, public_names

import torchioc


@pytest.mark.parametrize("page", list(filter(examples, PAGES)))
def test_the_examples_run(page, tmp_path, monkeypatch, capsys, recwarn):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in examples(page):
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


def test_the_api_page_lists_each_public_name_with_a_docstring():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = dict(re.findall(r"^- `torchioc\.([\w.]+)`(.*)$", page, re.MULTILINE))
    found = {name: attrgetter(name)(torchioc) for name in listed}
    assert [name for name, value in public_names().items() if value not in found.values()] == []
    members = [
        getattr(found[name], member) for name in listed for member in re.findall(r"`(\w+)`", listed[name])
    ]
    assert [value for value in [*found.values(), *members] if not value.__doc__] == []
