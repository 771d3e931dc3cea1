"""The command, from arguments to the files that it leaves."""

import json
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from outside_data import DATA, needs_real_logs

import torchioc as ioc
from torchioc.forward import demonstrate
from torchioc.systems import LinearSystem

SCRIPT = Path(sysconfig.get_path("scripts")) / "torchioc"
A, B, Q = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]]), np.diag([4.0, 5])
K = np.array([[2.0, 3]])  # the Riccati gain of that cost
COLUMNS = ["data.time=t", "data.states=[x1,x2]", "data.inputs=[u]"]
FIT_LOG = ["data=file", "data.path=log.csv", *COLUMNS, "dynamics.g=[[0],[1]]", "structure=diagonal"]


@pytest.fixture
def table(tmp_path):
    """t, x1, x2 and u of one optimal run, which is also saved as log.csv."""
    (run,) = demonstrate(LinearSystem(A, B, Q), [1.0, 1.0], np.arange(500) / 100)
    rows = np.column_stack([run.t, run.x, run.u])
    save_csv(tmp_path / "log.csv", rows)
    return rows


def save_csv(path, rows):
    np.savetxt(path, rows, delimiter=",", header="t,x1,x2,u", comments="")


def assert_recovered(result, tolerance=1e-4):
    assert result["status"] == "ok"
    np.testing.assert_allclose(result["Q_matrix"], Q, atol=5 * tolerance)
    np.testing.assert_allclose(result["K"], K, rtol=tolerance)
    assert result["R"] == [[1.0]]


def test_a_log_gives_its_cost_in_every_file(command, table):
    done = command(*FIT_LOG, "export=mat")
    assert_recovered(done.result)
    assert "ok" in done.printed.splitlines()[0]
    assert done.result["verify"] is None
    assert ioc.load(done.folder / "fit.npz").Q_matrix.tolist() == done.result["Q_matrix"]
    np.testing.assert_allclose(scipy.io.loadmat(done.folder / "cost.mat")["K"], K, rtol=1e-4)
    assert "This cost explains the controller" in (done.folder / "report.html").read_text(encoding="utf-8")


def test_the_listing_prints_a_command_that_runs(command, table, tmp_path):
    name = "kp=2, essai [été] (1).csv"
    save_csv(tmp_path / name, table)
    listed = command("data=file", f"data.path={name}")
    assert (listed.error, listed.folder) == ("", None)
    (line,) = [line for line in listed.printed.splitlines() if line.startswith("  torchioc ")]
    assert_recovered(command(*shlex.split(line)[1:], "dynamics.g=[[0],[1]]", "structure=diagonal").result)


def test_a_matrix_of_signals_with_a_reference_for_some_states(command, table, tmp_path):
    data = np.random.default_rng(0).normal(size=(11, len(table)))
    data[[0, 1, 2, 5, 10]] = [table[:, 0], np.full(len(table), 3), table[:, 1] + 3, table[:, 2], table[:, 3]]
    scipy.io.savemat(tmp_path / "run 1,5,20.mat", {"data": data})
    scipy.io.savemat(tmp_path / "model, v2.mat", {"B": B})
    done = command(
        *("data=file", "data.path=run 1,5,20.mat", "data.time=data[0]", "data.states=[data[2],data[5]]"),
        *("data.reference=[data[1],null]", "data.inputs=data[10]", "dynamics.g=model, v2.mat:B"),
        "structure=diagonal",
    )
    assert_recovered(done.result)


def test_the_learner_comes_from_a_file(command, table, tmp_path):
    x, rows = np.array([1.0, 0.0]), []
    for step, probe in enumerate(np.random.default_rng(0).uniform(-1, 1, 800)):
        u = probe - (K @ x).item()
        rows.append([step / 100, *x, u])
        x = x + np.array([x[1] / 100 + u / 2e4, u / 100])
    save_csv(tmp_path / "excited.csv", rows)
    learner = [column.replace("data", "learner") for column in COLUMNS]
    data = ["data.path=log.csv", *COLUMNS, "structure=diagonal", "learner.path=excited.csv"]
    assert "learner.states=[x1,x2]" in command(*data).printed
    assert_recovered(command(*data, *learner, "learner.held=true").result, 1e-3)


def test_a_bad_fit_is_a_result(command, table, recwarn):
    done = command("data.path=log.csv", *COLUMNS, "dynamics.g=[[0],[-1]]")
    assert done.result["status"] != "ok"
    assert done.result["status"] in done.printed.splitlines()[0]
    assert not [warning for warning in recwarn if warning.category is ioc.FitWarning]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("data=file", "data.path=log.csv"),
        ("data.path=absent.csv", "No file matches"),
        ("data.path=log.csv data.states=[x1,x3] data.inputs=u", "x2"),
        ("data.path=log.csv data.states=[x1,x2] data.inputs=u", "dynamics.g"),
        ("data.path=log.csv data.states=[x1,x2] data.inputs=u dynamics.g=[[0],[1],[2]]", "(3, 1)"),
        ("data.path=log.csv data.states=[x1,x2] data.inputs=u dynamics.g=model.mat:B", "model.mat"),
        ("data.path=log.csv data.states=[x1,x2] data.inputs=u learner=plant", "system="),
        ("data.stats=x1", "runs, starts"),
        ("experiment=nonliner", "nonlinear"),
        ("fit", "key=value"),
        ("seed=1", "needs a system"),
        ("system=linear +sed=1", "seed"),
        ("system=linear +data.run=1", "runs"),
        ("system=linear +method.step=1", "steps"),
        ("system=linear ~seed", "was removed"),
        ("system=linear ~data.duration", "was removed"),
        ("system=linear +learner.runs=3", "learner=none"),
        ("system=linear seed=-1", "whole number"),
        ("system=linear export=csv", "mat, npz"),
        ("system=linear structure=diag", "diagonal"),
        ("system=linear data.runs=1000000000", "data.runs"),
        ("system=linear basis.value.degree=x", "basis.value"),
        ("system._target_=nowhere.System", "nowhere.System"),
        ("-m system=linear seed=0,1 trainer=ddp method=sgd", "repeat the sweep"),
    ],
)
def test_bad_input_ends_with_its_cause(command, table, arguments, words):
    done = command(*arguments.split())
    assert done.error.startswith("torchioc: ")
    assert words in done.error
    assert len(done.error) < 600
    assert done.folder is None


def test_the_installed_script_fails_without_a_traceback(tmp_path):
    done = subprocess.run([SCRIPT, "export=csv"], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert done.stderr == "torchioc: export='csv' is not known. Choose one of: mat, npz.\n"


def test_an_earlier_run_is_kept(command, table):
    first = command(*FIT_LOG, "hydra.run.dir=out, (é)")
    before = {path: path.read_bytes() for path in first.folder.rglob("*") if path.is_file()}
    assert "nothing is overwritten" in command("system=linear", "hydra.run.dir=out, (é)").error
    assert before == {path: path.read_bytes() for path in first.folder.rglob("*") if path.is_file()}


def test_a_system_from_the_working_folder_is_verified(command, tmp_path):
    (tmp_path / "own_rig.py").write_text(
        "from torchioc.systems import LinearSystem\n"
        "def rig(weight):\n"
        "    return LinearSystem([[0, 1], [0, 0]], [[0], [1]], [[weight, 0], [0, 5]])\n"
    )
    done = command("system._target_=own_rig.rig", "+system.weight=4", "structure=diagonal", "trainer=cpu")
    assert_recovered(done.result)
    assert done.result["verify"]["forward_error"] < 1e-5
    assert "Not used, since the method was convex: trainer.accelerator" in done.printed


def test_verification_shows_a_wrong_g(command):
    done = command("system=linear", "dynamics.g_error=0.1")
    assert 0.01 < done.result["verify"]["forward_error"] < 0.2


@pytest.mark.parametrize("launcher", [[], ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]])
def test_a_sweep_leaves_a_result_for_each_job(command, tmp_path, launcher):
    sweep = "system.Q=[[4,0],[0,5]],[[9,0],[0,10]]"
    assert not command("-m", "system=linear", sweep, f"hydra.sweep.dir={tmp_path / 'sweep'}", *launcher).error
    gains = [json.loads((tmp_path / "sweep" / job / "result.json").read_bytes())["K"] for job in "01"]
    np.testing.assert_allclose(gains, [[[2, 3]], [[3, 4]]], rtol=1e-4)


def test_two_processes_write_and_print_once(table, tmp_path):
    arguments = [*FIT_LOG, "method=sgd", "trainer=ddp", "trainer.accelerator=cpu", "hydra.run.dir=run (1)"]
    arguments += ["--config-dir", "."]  # Lightning appends overrides for the second process
    done = subprocess.run([SCRIPT, *arguments], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("report.html") == 1
    (path,) = tmp_path.rglob("result.json")
    assert_recovered(json.loads(path.read_bytes()))


def test_a_first_run_shows_no_notices_of_other_libraries(table, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLCONFIGDIR", str(tmp_path / "fonts"))  # so that matplotlib builds its font list
    arguments = [SCRIPT, "-m", *FIT_LOG]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True)
    launch, job = (line for line in done.stdout.splitlines() if "[HYDRA]" in line)
    assert "Launching 1 jobs" in launch
    assert "#0" in job


def test_an_interrupt_keeps_the_estimate_and_stops_the_sweep(command, tmp_path):
    (tmp_path / "keyboard.py").write_text(
        "import signal\n"
        "from lightning.pytorch import Callback\n"
        "class Press(Callback):\n"
        "    def on_train_epoch_start(self, trainer, module):\n"
        "        if trainer.current_epoch == 1:\n"
        "            signal.raise_signal(signal.SIGINT)\n"
    )
    job = ["system=linear", "method=sgd"]
    done = command("-m", *job, "seed=0,1", "+trainer.callbacks=[{_target_:keyboard.Press}]")
    assert done.error == "130"
    (path,) = tmp_path.rglob("result.json")
    assert json.loads(path.read_bytes())["status"] == "not_converged"
    assert command(*job, f"method.resume={path.parent}").result["verify"]["forward_error"] < 1e-5


@pytest.mark.skipif(torch.cuda.is_available() or sys.platform == "darwin", reason="there is a GPU")
def test_a_missing_gpu_is_bad_input(command):
    assert "gpu" in command("system=linear", "method=sgd", "trainer=gpu").error.lower()


@needs_real_logs
@pytest.mark.parametrize(("run", "rate_weight"), [("exp3", 0), ("exp4", 0), ("expb", 0.1)])
def test_the_rotary_pendulum_gives_its_designers_weights(command, run, rate_weight):
    folder = DATA / "rotary_pendulum"
    (path,) = folder.glob(f"{run}*.mat")
    result = command(
        *("data=file", f"data.path={path}", "data.states=estimated_state", "data.reference=desired_state"),
        *("data.inputs=motor_input", f"dynamics.f={folder}/model.mat:A", f"dynamics.g={folder}/model.mat:B"),
        "structure=diagonal",
    ).result
    assert result["status"] == "ok"
    np.testing.assert_allclose(
        0.5 * np.array(result["Q_matrix"]), np.diag([10, 60, rate_weight, 1]), atol=1e-4
    )


def test_a_gain_needs_no_log(command, tmp_path):
    scipy.io.savemat(tmp_path / "model.mat", {"A": A, "B": B, "K": K})
    model = ["dynamics.f=model.mat:A", "dynamics.g=model.mat:B", "structure=diagonal"]
    assert_recovered(command(*model, "gain=model.mat:K").result)
    assert_recovered(command("system=linear", "gain=[[2,3]]").result)
    assert "dynamics.f" in command("gain=[[2,3]]").error


def test_a_discrete_design_from_either_model(command, tmp_path):
    Ad, Bd = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    gain = ioc.forward.dlqr(Ad, Bd, Q, 1.0)[0].numpy()
    x = np.stack([np.linalg.matrix_power(Ad - Bd @ gain, k) @ [1, 1] for k in range(60)])
    save_csv(tmp_path / "log.csv", np.column_stack([np.arange(60) / 10, x, -x @ gain.T]))
    np.savez(tmp_path / "model.npz", Ad=Ad, Bd=Bd, step=0.1)
    discrete = ["dynamics.f=model.npz:Ad", "dynamics.g=model.npz:Bd", "dynamics.period=model.npz:step"]
    for arguments in ([*FIT_LOG, "design.period=0.1"], [*FIT_LOG[:-2], *discrete, "structure=diagonal"]):
        done = command(*arguments)
        assert (done.result["status"], done.result["design"]["period"]) == ("ok", 0.1)
        np.testing.assert_allclose(done.result["Q_matrix"], Q, atol=1e-5)
        assert "steps of 0.1 s" in done.printed


def test_positions_alone(command, table):
    model = ["dynamics.f=[[0,1],[0,0]]", "dynamics.g=[[0],[1]]", "structure=diagonal"]
    assert_recovered(
        command("data.path=log.csv", "data.time=t", "data.states=[x1]", "observed=[0]", *model).result
    )


def test_scenarios_from_a_preset_and_from_files(command, table):
    result = command("experiment=payloads").result
    assert (result["status"], result["free_directions"], len(result["scenarios"])) == ("ok", 0, 2)
    np.testing.assert_allclose(result["Q_matrix"], [[4, 1], [1, 2]], atol=1e-5)
    assert result["verify"]["worst_error"] < 1e-5
    twice = "scenarios=[{data:{path:log.csv}},{data:{path:log.csv},dynamics:{f:[[0,1],[0,0]]}}]"
    result = command("data=file", *FIT_LOG[2:], twice).result
    assert_recovered(result["scenarios"][1])
    assert "In scenario 0" in command("system=linear", "scenarios=[{sistem:null}]").error


def test_a_users_method(command, table, tmp_path):
    (tmp_path / "own_method.py").write_text(
        "import torchioc as ioc, torch\n"
        "class Known(ioc.Method):\n"
        "    def __init__(self, P): self.P = torch.tensor(P)\n"
        "    def solve(self, problem):\n"
        "        model = problem.new_model()\n"
        "        model.assign(W_V=self.P)\n"
        "        model.fit_head(problem.demos)\n"
        "        return model\n"
    )
    result = command(*FIT_LOG, "method._target_=own_method.Known", "+method.P=[1.0,4.0,3.0]").result
    assert_recovered(result)
    assert result["method"] == "Known"
    assert "torchioc.Method" in command(*FIT_LOG, "method._target_=builtins.dict").error


@pytest.mark.parametrize(
    "choice", [["experiment=nonlinear", "method=convex"], ["system=cartpole", "data.runs=2"]]
)
def test_the_fit_of_a_built_in_system_loads_as_it_is(command, choice):
    done = command(*choice, "verify=false", "data.duration=2")
    assert ioc.load(done.folder / "fit.npz").R.tolist() == done.result["R"]
    assert done.printed.rstrip().endswith("torchioc.load.")
