"""One small fit of each kind that can be saved.

`python tests/saved_fits.py` writes the fixtures of a new format version. Released ones never change.
"""

import json
from pathlib import Path

import linear_cases as linear
import numpy as np
import torch

import torchioc as ioc
from torchioc.storage.format import VERSION
from torchioc.systems import NonlinearExample, SimulatedPlant, rollout

FIXTURES = Path(__file__).parent / "fixtures"
STATES = [[0.3, -0.7], [1.0, 0.5]]


def products(x):
    return torch.stack([x[..., 0] ** 2, x[..., 0] * x[..., 1], x[..., 1] ** 2], -1)


def own_g(x):
    return NonlinearExample.g(x)


def own_input_features(x):
    return NonlinearExample.input_basis(x)


class Squares(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mixing = torch.nn.Parameter(torch.tensor([[1.0, 0.2], [0.1, 1.0]]))

    def forward(self, x):
        return (x @ self.mixing).square()


def handed_back(kind):
    return {
        "callables": {"g": own_g, "value_basis": products, "cost_basis": products},
        "learner": {"input_basis": own_input_features},
        "module": {"value_basis": Squares()},
    }.get(kind, {})


def _nonlinear(runs=2):
    system = NonlinearExample()
    return rollout(system, system.policy, system.sample_starts(runs), np.linspace(0, 2, 41))


def _probing():
    return ioc.Probing(SimulatedPlant(NonlinearExample(), 0.02), runs=48, duration=0.2)


def _shifted():
    t, x, u = linear.runs(step=0.1, steps=30)
    return ioc.Trajectories(t, x + np.array([2, 0]), u, ["θ", "<b>rate</b>"], ["torque"])


_BRIEF = {"method": ioc.SGD(steps=5, finish_steps=5)}
_SMALL = ioc.MLP(width=4, depth=1, features=2)
KINDS = {
    "quadratic": lambda: ioc.fit(_shifted(), g=linear.B, setpoint=[2, 0], input_limits=(-9, 9), discount=0.1),
    "polynomial": lambda: ioc.fit(
        _nonlinear(),
        g=NonlinearExample.g,
        value_basis=ioc.Polynomial(terms=["x1^2", "x2^2"]),
        cost_basis=ioc.Polynomial(degree=3),
    ),
    "callables": lambda: ioc.fit(_nonlinear(), **handed_back("callables")),
    "learner": lambda: ioc.fit(_nonlinear(), learner=_probing(), **handed_back("learner")),
    "mlp": lambda: ioc.fit(
        _nonlinear(10),
        learner=_probing(),
        value_basis=_SMALL,
        cost_basis=_SMALL,
        input_basis=_SMALL,
        **_BRIEF,
    ),
    "module": lambda: ioc.fit(_nonlinear(10), g=NonlinearExample.g, **handed_back("module"), **_BRIEF),
}


def readings(fit):
    """What a program can read from a fit."""
    values = fit.to_dict()
    del values["version"]
    values |= {name: getattr(fit, name)(STATES).tolist() for name in ("Q", "V", "policy", "g")}
    family = fit.equivalent_costs()
    values["directions"] = family and {name: value.tolist() for name, value in family.directions.items()}
    return values | {"fitted_u": fit.evidence.fitted_u[:3].tolist(), "curves": sorted(fit.evidence.history)}


if __name__ == "__main__":
    folder = FIXTURES / f"format_{VERSION}"
    folder.mkdir()
    for kind, make in KINDS.items():
        fit = make()
        fit.save(folder / f"{kind}.npz")
        (folder / f"{kind}.json").write_text(json.dumps(readings(fit)) + "\n")
