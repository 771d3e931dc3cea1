"""Programs, configs and checkpoints of every release keep working."""

import json
from pathlib import Path

import pytest
import released
from hydra.utils import get_object

RELEASES = sorted((Path(__file__).parents[1] / "fixtures").glob("release_*"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def examples_of(release):
    return json.loads((release / "examples.json").read_text())


def surface(release, part):
    return json.loads((release / "surface.json").read_text())[part]


def test_every_call_is_still_valid(release):
    names = released.public_names()
    for name, then in surface(release, "signatures").items():
        now = released.parameters(names[name])
        positional = [entry[0] for entry in then if entry[1].startswith("POSITIONAL")]
        assert [entry[:2] for entry in now[: len(positional)]] == [
            entry[:2] for entry in then[: len(positional)]
        ]
        defaults = {parameter: default for parameter, _, default in now}
        for parameter, _, default in then:
            assert default in (None, defaults.pop(parameter)), f"{name}({parameter})"
        assert None not in defaults.values(), f"{name} has a new required argument"


def test_every_member_is_still_there(release):
    names = released.public_names()
    for name, members in surface(release, "members").items():
        assert set(members) <= set(released.members(names[name]))


def test_every_config_key_and_target_is_still_there(release):
    now = released.config_keys()
    for file, keys in surface(release, "config keys").items():
        assert set(keys) <= set(now[file]), file
    assert all(callable(get_object(target)) for target in surface(release, "targets"))


def test_every_result_field_is_still_written(release, command):
    assert set(surface(release, "result fields")) <= set(command("system=linear").result)


@pytest.mark.parametrize("page", sorted({page for each in RELEASES for page in examples_of(each)}))
def test_the_examples_of_its_manual_run(release, page, tmp_path, monkeypatch, recwarn):
    then = examples_of(release).get(page, [])
    if not then or (page in released.PAGES and then == released.examples(page)):
        pytest.skip("The release had none, or they are those that the manual's own test runs.")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in then:
        exec(code, names)
    assert not [warning.message for warning in recwarn if warning.category.__name__ == "FitWarning"]


@pytest.mark.filterwarnings("ignore::torchioc.FitWarning")
@pytest.mark.parametrize("kind", released.TRAINED)
def test_its_checkpoints_resume(release, kind):
    fit = released.train(kind, resume=release / f"{kind}.ckpt")
    assert fit.residuals["policy"] < {"fixed": 1e-6, "mlp": 0.05}[kind]
