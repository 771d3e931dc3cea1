"""What is shipped, and what starting it costs."""

import ast
import shutil
import subprocess
import sys
import tomllib
import zipfile
from collections import Counter
from graphlib import TopologicalSorter
from importlib.metadata import version
from pathlib import Path

import grimp
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import torchioc

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
HEAVY = {"lightning", "hydra", "matplotlib", "cvxpy", "pandas"}


def files_in(folder):
    paths = [path for path in (ROOT / folder).rglob("*") if path.is_file()]
    return {path.relative_to(ROOT).as_posix() for path in paths if "__pycache__" not in path.parts}


def modules_after(code):
    script = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    return set(done.stdout.splitlines()[-1].split())


def test_the_package_list_is_whole():
    folders = {path.parent.relative_to(ROOT) for path in (ROOT / "torchioc").rglob("*.py")}
    found = {".".join(folder.parts) for folder in folders} | {"torchioc.conf"}
    assert set(PROJECT["tool"]["setuptools"]["packages"]) == found


def test_the_wheel_holds_every_source_file_and_config(tmp_path):
    for name in ("torchioc", "conf"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation"]
    subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    (wheel,) = (tmp_path / "dist").glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if name.startswith("torchioc/")}
    assert shipped == files_in("torchioc") | {f"torchioc/{name}" for name in files_in("conf")}


def test_the_tested_versions_meet_the_stated_ranges():
    lines = (ROOT / ".ci" / "tested-versions.txt").read_text(encoding="utf-8").splitlines()
    pins = [line.split("==") for line in lines if not line.startswith("#")]
    tested = {canonicalize_name(name): number for name, number in pins} | {"torchioc": torchioc.__version__}
    extras = PROJECT["project"]["optional-dependencies"].values()
    for line in [*PROJECT["project"]["dependencies"], *(line for extra in extras for line in extra)]:
        requirement = Requirement(line)
        assert tested[canonicalize_name(requirement.name)] in requirement.specifier


def test_the_version_is_the_installed_one():
    assert torchioc.__version__ == version("torchioc")


@pytest.mark.parametrize("name", torchioc.__all__)
def test_every_public_name_loads(name):
    assert getattr(torchioc, name).__name__ == name


def test_help_does_not_wait_for_torch():
    assert "torch" not in modules_after("sys.argv[1:] = ['--help']; from torchioc.cli import main; main()")


def test_the_public_names_bring_no_heavy_library():
    names = sorted(set(torchioc.__all__) - {"PolicyMatching", "DemonstrationData"})  # Lightning's subclasses
    assert not HEAVY & modules_after(f"import torchioc; [getattr(torchioc, n) for n in {names}]")


def test_a_convex_fit_needs_neither_lightning_nor_the_commands_libraries():
    code = (
        "import torchioc as ioc; from torchioc.forward import demonstrate; "
        "from torchioc.systems import LinearSystem; rig = LinearSystem.random(3, 1); "
        "assert ioc.fit(demonstrate(rig, rig.sample_starts(4), [k / 50 for k in range(200)]), g=rig.B).ok"
    )
    assert not {"lightning", "hydra", "matplotlib"} & modules_after(code)


def test_class_names_are_unique():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "torchioc").rglob("*.py")]
    names = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("torchioc", cache_dir=None)
    TopologicalSorter(
        {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    ).prepare()
    assert len(graph.modules) > 100
