"""Every config builds and has the keys of the code behind it. The presets recover their costs."""

import inspect
import re
import shlex
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

import torchioc as ioc
from torchioc.cli.arguments import prepare
from torchioc.cli.dynamics import build_system
from torchioc.cli.method_section import build_method
from torchioc.cli.sections import build
from torchioc.cli.simulated import Simulation
from torchioc.cli.usage import usage
from torchioc.cli.validation import GROUPS, check_config

ROOT = Path(__file__).parents[2]
CONF = ROOT / "conf"
PAGE = (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
OPTIONS = sorted(
    f"{path.parent.relative_to(CONF).as_posix()}={path.stem}" for path in CONF.glob("*/**/*.yaml")
)


def composed(*arguments):
    with initialize_config_module("torchioc.conf", version_base="1.3"):
        return OmegaConf.to_container(compose("config", prepare(list(arguments))), resolve=True)


def names(cls):
    return {field.name for field in fields(cls)}


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option_builds_and_is_documented(option, tmp_path):
    group, name = option.split("=")
    target = [f"{group.replace('/', '.')}._target_=torch.square"] if name == "function" else []
    config = composed(option, *target)
    check_config(config, sweeping_in_place=False)
    assert (build_system(config["system"]) is not None) == (
        group in ("system", "experiment") and name not in ("mujoco_quadrotor", "reaching")
    )
    bases = [build(role, section) for role, section in config["basis"].items()]
    assert all(map(callable, bases))
    method, _ = build_method(config, bases[:2], tmp_path)
    learnable = any(isinstance(basis, ioc.MLP) for basis in bases[:2])
    assert isinstance(method, ioc.SGD) == (learnable or config["method"]["name"] == "sgd")
    assert name in usage()
    assert re.search(rf"[`=]{name}`", PAGE)


def test_the_sections_have_the_keys_of_the_code():
    config = composed("data=file", "learner=plant", "method=sgd")
    keywords = set(list(inspect.signature(ioc.read_trajectories).parameters)[1:])
    assert set(config["data"]) - {"source", "path", "search"} == keywords
    assert set(config["learner"]) - {"source", "dt"} == names(ioc.Probing) - {"plant"}
    assert set(config["method"]) - {"name", "_target_"} == names(ioc.SGD) - {"trainer"}
    config = composed("method=paper", "basis.cost=mlp")
    assert set(config["method"]) - {"name", "_target_"} == names(ioc.Paper)
    assert set(config["design"]) == names(ioc.Design)
    assert set(config["data"]) == names(Simulation)
    for role, basis in [("value", ioc.Polynomial), ("cost", ioc.MLP)]:
        assert set(config["basis"][role]) - {"_target_"} == set(inspect.signature(basis).parameters)
    assert all(f"`{key}" in PAGE for key in set(config) - set(GROUPS))


def test_one_key_swaps_all_bases_and_each_can_be_set_alone():
    def kinds(*arguments):
        return [section["_target_"] for section in composed(*arguments)["basis"].values()]

    assert kinds("experiment=nonlinear", "basis=mlp") == ["torchioc.MLP"] * 3
    assert kinds("basis=mlp", "basis.cost=polynomial") == [
        "torchioc.MLP",
        "torchioc.Polynomial",
        "torchioc.MLP",
    ]


def test_the_manuals_commands_compose():
    pages = [path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]]
    lines = re.findall(r"^torchioc (\S+=.*)", "".join(pages).replace("\\\n", ""), re.MULTILINE)
    commands = [shlex.split(line, comments=True) for line in lines if " -" not in line]
    assert len(commands) > 10
    for arguments in commands:
        check_config(composed(*arguments), sweeping_in_place=False)


def test_a_users_own_preset_is_found(command, tmp_path):
    preset = tmp_path / "my_conf" / "experiment" / "rig.yaml"
    preset.parent.mkdir(parents=True)
    preset.write_text(re.search(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[1])
    assert "logs/*.csv" in command("--config-dir", "my_conf", "experiment=rig", "--cfg", "job").printed


def test_the_first_example_is_recovered_without_a_model(command):
    result = command("experiment=nonlinear", "structure=diagonal").result
    assert (result["status"], result["method"]) == ("ok", "sgd")
    np.testing.assert_allclose(result["Q_matrix"], np.eye(2), atol=4e-4)
    assert result["verify"]["forward_error"] < 1e-3


def test_the_noise_preset_is_noisy_and_recovered(command):
    result = command("experiment=noise").result
    assert result["status"] == "ok"
    assert 1e-5 < result["verify"]["forward_error"] < 0.02


def test_a_short_neural_run_beats_the_quadratic_one(command):
    short = ["experiment=pendulum", "system.cost=saturating", "data.runs=24", "data.sample_period=0.05"]
    quadratic = command(*short, "basis=polynomial").result
    neural = command(*short, "method.steps=100").result
    assert quadratic["status"] != "ok"
    assert neural["Q_matrix"] is None
    assert neural["verify"]["forward_error"] < quadratic["verify"]["forward_error"] / 3


def test_the_mujoco_study_is_verified_by_model_free_rl(command):
    pytest.importorskip("mujoco")
    result = command("experiment=mujoco_quadrotor").result
    assert result["status"] == "ok"
    assert result["verify"]["expert_vs_riccati"] < 0.02
    assert result["verify"]["recovered_vs_riccati"] < 0.02


def test_terms_are_named_in_a_config_and_give_plans_for_new_goals(command):
    result = command("experiment=reaching", "data.runs=6").result
    assert result["status"] == "ok"
    assert sum(result["weights"].values()) == pytest.approx(1)
    assert result["verify"]["forward_error"] < 0.01


def test_further_runs_follow_the_given_starts():
    config = composed("experiment=noise", "data.runs=3")
    starts, t = Simulation(**config["data"]).plan(build_system(config["system"]), seed=0)
    assert starts[0].tolist() == [-0.5, 0.5]
    assert len(starts.unique(dim=0)) == 3
    assert t[[1, -1]].tolist() == [0.001, 5]
