"""docs/tutorial.md, run from top to bottom as a reader would."""

import re
import shlex
from pathlib import Path

import matplotlib
import numpy as np
import pytest

DOCS = Path(__file__).parents[2] / "docs"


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
    assert "data.inputs=" in listed.printed
    assert (good.result["status"], good.result["design"]["delay"]) == ("ok", 1)
    ((_, start, stop),) = good.result["used"]
    assert 2 < start < 15 < stop
    evidence = names["fit"].evidence  # the plot shades the same stretch of the same run
    assert evidence.t[evidence.fitted_u[:, 0].isfinite()][[0, -1]].tolist() == pytest.approx(
        [start, stop], abs=0.03
    )
    assert bad.result["status"] != "ok"
    assert "design.delay=1" in bad.result["advice"]
    np.testing.assert_allclose(names["fit"].Q_matrix.diagonal(), [40, 2], rtol=1e-5)
    assert (tmp_path / "weights.pdf").read_bytes().startswith(b"%PDF")
