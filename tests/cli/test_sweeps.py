"""A sweep leaves one table and one page, wherever its jobs run and whichever of them fail."""

import csv
import json

import pytest
import yaml

from torchioc.report.sweep_page import SweepRow, write_sweep

QUICK = ["system=linear", "data.runs=2", "data.sample_period=0.05", "hydra.sweep.dir=sweep"]


def rows_in(folder):
    with (folder / "sweep.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_each_job_has_a_row_with_its_swept_keys_and_figures(command, tmp_path):
    assert "sweep.html" in command("-m", *QUICK, "seed=0,1", "structure=full,diagonal").printed
    rows, page = rows_in(tmp_path / "sweep"), (tmp_path / "sweep" / "sweep.html").read_text(encoding="utf-8")
    assert [(row["seed"], row["structure"], row["status"]) for row in rows] == [
        (seed, structure, "ok") for seed in "01" for structure in ("full", "diagonal")
    ]
    assert "system" not in rows[0]
    for row in rows:
        result = json.loads((tmp_path / "sweep" / row["folder"] / "result.json").read_text())
        assert float(row["forward_error"]) == result["verify"]["forward_error"]
        assert float(row["policy_residual"]) == result["residuals"]["policy"]
        assert float(row["fit_seconds"]) == result["fit_seconds"]
        assert f'href="./{row["folder"]}/report.html"' in page


@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
def test_a_failed_job_keeps_its_row(command, tmp_path, launcher):
    # joblib keeps its workers, and their working folder, from one test to the next.
    places = [f"hydra.sweep.dir={tmp_path / 'sweep'}", f"hydra/launcher={launcher}"]
    outcome = command("-m", *QUICK[:3], "verify=false", "structure=banded,full", *places)
    failed, fitted = rows_in(tmp_path / "sweep")
    assert "banded" in outcome.error
    assert (failed["status"], failed["fit_seconds"], fitted["status"]) == ("failed", "", "ok")
    assert "structure" in failed["message"]


def test_overrides_stay_text(tmp_path):
    texts = ["=HYPERLINK(1)", "<script>x</script>", "-1.5", r"$\oops{$"]
    rows = [SweepRow(i, str(i), {"@key": text}, "ok", {"fit_seconds": 1.0}) for i, text in enumerate(texts)]
    write_sweep(rows, tmp_path / "sweep.csv", tmp_path / "sweep.html")
    assert [row["'@key"] for row in rows_in(tmp_path)] == ["'=HYPERLINK(1)", *texts[1:]]
    assert "<script" not in (tmp_path / "sweep.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore")
def test_the_search_minimises_the_objective(command, tmp_path):
    brief = ["method.steps=5", "data.runs=10", "verify=false", "hydra.sweeper.n_trials=2"]
    assert not command("sweep=search", "system=linear", *QUICK[2:], *brief).error
    best = yaml.safe_load((tmp_path / "sweep" / "optimization_results.yaml").read_text())
    assert best["best_value"] == min(float(row["policy_residual"]) for row in rows_in(tmp_path / "sweep"))
    assert set(best["best_params"]) == {"basis.value.width", "method.learning_rate"}


def test_an_unknown_objective_lists_the_figures_and_keeps_the_fit(command):
    outcome = command(*QUICK[:3], "objective=error")
    assert "verify.forward_error" in outcome.error
    assert (outcome.folder / "fit.npz").exists()
