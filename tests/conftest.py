"""What the tests of the command share."""

import json
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from torchioc.cli import main


class Outcome(NamedTuple):
    printed: str
    error: str  # the message of a non-zero exit
    folder: Path | None  # of the newest result

    @property
    def result(self):
        assert not self.error

        def refuse(constant):
            pytest.fail(f"{constant} is not JSON")

        return json.loads((self.folder / "result.json").read_text(encoding="utf-8"), parse_constant=refuse)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `torchioc` with the given arguments in an empty folder, in this process to save the imports."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["torchioc", *arguments])
        earlier, error = set(tmp_path.rglob("result.json")), ""
        try:
            main()
        except SystemExit as stop:
            error = str(stop.code or "")
        written = sorted(set(tmp_path.rglob("result.json")) - earlier)
        return Outcome(capsys.readouterr().out, error, written[-1].parent if written else None)

    return run
