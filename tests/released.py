"""What programs written against a release rely on.

`python tests/released.py` records it for the present version. The records of a release never change.
"""

import inspect
import json
import re
import tempfile
from pathlib import Path

import numpy as np
import torch
import yaml

import torchioc as ioc
from torchioc.systems import NonlinearExample, rollout

ROOT = Path(__file__).parents[1]
# The tutorial, which mixes Python with commands, has a test of its own.
PAGES = [
    "README.md",
    *(f"docs/{page.name}" for page in sorted(ROOT.glob("docs/*.md")) if page.stem != "tutorial"),
]
WITH_MEMBERS = ("Fit", "Method", "Tracker", "Trajectories", "bases.Basis", "nn.CostModel", "systems.System")
TRAINED = {
    "fixed": {},
    "mlp": {"value_basis": ioc.MLP(4, 1, features=2), "cost_basis": ioc.MLP(4, 1, features=2)},
}


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def public_names():
    modules = {"": ioc} | {f"{name}.": getattr(ioc, name) for name in ("bases", "forward", "systems")}
    modules |= {"nn.": ioc.nn} if hasattr(ioc, "nn") else {}
    return {
        prefix + name: getattr(module, name) for prefix, module in modules.items() for name in module.__all__
    }


def parameters(function):
    """The name, kind and default of each parameter."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("torchioc")]
    names = {name for base in own for name in [*vars(base), *getattr(base, "__dataclass_fields__", ())]}
    return sorted(name for name in names if not name.startswith("_"))


def config_keys():
    def flat(tree, prefix=""):
        for key, value in (tree or {}).items():
            yield from flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [f"{prefix}{key}"]

    files = sorted((ROOT / "conf").rglob("*.yaml"))
    return {file.relative_to(ROOT).as_posix(): list(flat(yaml.safe_load(file.read_text()))) for file in files}


def config_targets():
    texts = (file.read_text() for file in (ROOT / "conf").rglob("*.yaml"))
    return sorted({target for text in texts for target in re.findall(r"_target_: (torchioc[\w.]+)", text)})


def demos():
    system = NonlinearExample()
    return rollout(system, system.policy, system.sample_starts(12), np.linspace(0, 2, 41))


def train(kind, **settings):
    method = ioc.SGD(steps=200, **settings)
    return ioc.fit(demos(), g=NonlinearExample.g, **TRAINED[kind], method=method)


def record(folder):
    folder.mkdir(exist_ok=True)
    names = public_names()
    surface = {
        "signatures": {name: parameters(value) for name, value in names.items() if name != "Fit"},
        "members": {name: members(names[name]) for name in WITH_MEMBERS},
        "config keys": config_keys(),
        "targets": config_targets(),
        "result fields": [*ioc.fit(demos(), g=NonlinearExample.g).to_dict(), "verify", "fit_seconds"],
    }
    (folder / "surface.json").write_text(json.dumps(surface) + "\n")
    blocks = {page: examples(page) for page in PAGES if examples(page)}
    (folder / "examples.json").write_text(json.dumps(blocks) + "\n")
    for kind in TRAINED:
        with tempfile.TemporaryDirectory() as logs:
            train(kind, log_dir=logs, trainer={"max_epochs": 1})
            checkpoint = torch.load(next(Path(logs).rglob("last.ckpt")))
            torch.save(checkpoint | {"callbacks": {}}, folder / f"{kind}.ckpt")  # they hold local paths


if __name__ == "__main__":
    record(ROOT / "tests" / "fixtures" / f"release_{ioc.__version__}")
