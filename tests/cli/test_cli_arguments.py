"""What is typed reaches the config unchanged, by Hydra's own parser."""

import shlex

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from torchioc.cli.arguments import prepare, typed

NAMES = [
    "run 1.csv",
    "kp=2,kd=0.5.csv",
    "[old] run (2).csv",
    "[a,b]",
    "essai numéro 1 倒立.csv",
    'it\'s "this".csv',
    "back\\slash ${HOME}.csv",
    "1.5",
    "null",
]


def parsed(argument, *others):
    prepared = prepare([*others, argument])
    assert prepare(prepared) == prepared  # DDP starts the command again, with the prepared arguments
    override = OverridesParser.create().parse_override(prepared[-1])
    if override.is_sweep_override():
        return [parsed(f"key={value}") for value in override.sweep_string_iterator()]
    return OmegaConf.to_container(OmegaConf.create({"value": override.value()}), resolve=True)["value"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name in NAMES:
        (tmp_path / name).touch()
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", NAMES)
def test_paths_need_no_quotes(folder, name):
    assert parsed(f"data.path={name}") == name
    assert parsed(f"learner.path={name}", "-m") == name
    assert parsed(f"dynamics.g={name}:B") == f"{name}:B"


def test_lists_and_sweeps_split_between_files_only(folder):
    assert parsed(f"data.path=[{','.join(NAMES[:3])}]") == NAMES[:3]
    assert parsed(f"data.path={','.join(NAMES[:3])}", "--multirun") == NAMES[:3]
    assert parsed("dynamics.g=run 1.csv:A,run 1.csv:B", "-m") == ["run 1.csv:A", "run 1.csv:B"]
    assert parsed("data.path=kp=*,kd=*.csv", "-m") == "kp=*,kd=*.csv"


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("data.path=missing, é.csv", "missing, é.csv"),
        ("data.path='quoted, as Hydra asks.csv'", "quoted, as Hydra asks.csv"),
        ("data.path=C:\\logs\\run.mat", "C:\\logs\\run.mat"),
        ("hydra.run.dir=out, (é)", "out, (é)"),
        ("data.time=data[0]", "data[0]"),
        ("data.time=0", 0),
        ("data.time=[s] time", "[s] time"),
        ("data.states=[data[1],data[2]]", ["data[1]", "data[2]"]),
        ("data.states=[θ (rad), x', x'', 3]", ["θ (rad)", "x'", "x''", 3]),
        ("data.states=['a, b',\"c]\"]", ["a, b", "c]"]),
        ("data.reference=[data[5],null]", ["data[5]", None]),
        ("data.rates=true", True),
        ("data.decimal=,", ","),
        ("basis.value.terms=[x1^2,x1*x2,[0,2]]", ["x1^2", "x1*x2", [0, 2]]),
        ("dynamics.g=[[0],[-1e-3]]", [[0], [-0.001]]),
        ("dynamics.g=null", None),
        ("seed=0,1", [0, 1]),
    ],
)
def test_values(argument, value):
    assert parsed(argument) == value


@pytest.mark.parametrize("value", ["a, b", "x'", "'x'", "θ [rad", "7", 7, "null", None, "$(rm x)", "${seed}"])
def test_a_printed_selection_reads_back(value):
    (argument,) = shlex.split(typed("data.states", [value, "last"]))
    assert parsed(argument) == [value, "last"]


def test_a_path_chooses_its_group():
    assert prepare(["-m", "learner.path=a", "seed=1,2"])[:2] == ["-m", "learner=file"]
    assert prepare(["data=file", "data.path=a"]).count("data=file") == 1
