"""docs/tutorial.md, run from top to bottom as a reader would."""

import re
import shlex
from pathlib import Path

import matplotlib
import numpy as np

DOCS = Path(__file__).parents[1] / "docs"


def test_the_tutorial_does_what_it_says(command, tmp_path):
    matplotlib.use("agg")
    text = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    names, outcomes = {}, []
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        else:
            outcomes.append(command(*shlex.split(code.replace("\\\n", ""))[1:]))
    listed, good, bad = outcomes
    assert "data.reference=[target_position,null,null,null]" in listed.printed
    assert "data.run_id=trial" in listed.printed
    assert good.result["status"] == "ok"
    assert bad.result["status"] != "ok"
    assert "reference" in bad.printed or "setpoint" in bad.printed
    np.testing.assert_allclose(names["fit"].Q_matrix.diagonal(), [4, 20, 1, 2], rtol=0.1)
    assert (tmp_path / "weights.pdf").read_bytes().startswith(b"%PDF")
