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
from torchioc.systems import DiscreteSystem, NonlinearExample, SimulatedPlant, rollout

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


def swing(x, u):
    return x + 0.1 * torch.stack([x[..., 1], u[..., 0] - x[..., 0].sin()], -1)


SWING = DiscreteSystem(swing, 2, 1, 0.1)


def handed_back(kind):
    return {
        "callables": {"g": own_g, "value_basis": products, "cost_basis": products},
        "learner": {"input_basis": own_input_features},
        "module": {"value_basis": Squares()},
        "plan": {"g": SWING},
    }.get(kind, {})


def _nonlinear(runs=2):
    system = NonlinearExample()
    return rollout(system, system.policy, system.sample_starts(runs), np.linspace(0, 2, 41))


def _probing():
    return ioc.Probing(SimulatedPlant(NonlinearExample(), 0.02), runs=48, duration=0.2)


def _shifted():
    t, x, u = linear.runs(step=0.1, steps=30)
    return ioc.Trajectories(t, x + np.array([2, 0]), u, ["θ", "<b>rate</b>"], ["torque"])


def _late_and_trimmed():
    Ad, Bd = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    K, x, u = ioc.forward.dlqr(Ad, Bd, np.eye(2), 1.0)[0].numpy(), [np.eye(2)], [np.zeros((2, 1))]
    for k in range(40):
        u.append(-x[k] @ K.T)
        x.append(x[k] @ Ad.T + u[k] @ Bd.T)
    return ioc.Trajectories(np.arange(41) / 10, np.stack(x, 1), np.stack(u[:40], 1) + 2)


def _plans():
    """The minimisers of Σ ‖x‖² + u² over ten steps."""
    u = torch.zeros(3, 10, 1, dtype=torch.float64, requires_grad=True)

    def states():
        x = [u.new_tensor([[1.0, 0], [0, 1], [-1, 0.5]])]
        for k in range(10):
            x.append(swing(x[-1], u[:, k]))
        return torch.stack(x, 1)

    for _ in range(60):
        (slope,) = torch.autograd.grad(states().square().sum() + u.square().sum(), u)
        u.data -= 0.3 * slope
    return ioc.Trajectories(np.arange(11) / 10, states(), u)


def _scenario(mass):
    B = linear.B / mass
    K = linear.riccati_gain(linear.A, B, np.eye(2), np.eye(1))
    return ioc.Scenario(linear.demos(K, step=0.1, steps=30, B=B), g=B)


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
    "digital": lambda: ioc.fit(_late_and_trimmed(), g=linear.B, design=ioc.Design(period=0.1)),
    "plan": lambda: ioc.fit(_plans(), g=SWING, design=ioc.Design(horizon="finite", terminal="running")),
    "scenarios": lambda: ioc.fit([_scenario(1), _scenario(2)]),
    "gain": lambda: ioc.inverse_lqr(linear.A, linear.B, [1, 1.73]),
}


def readings(fit):
    """What a program can read from a fit."""
    values = fit.to_dict()
    del values["version"]
    values["scenarios"] = list(map(readings, fit.scenarios))
    functions = ("Q", "g") if values["W_V"] is None else ("Q", "V", "policy", "g")
    values |= {name: getattr(fit, name)(STATES).tolist() for name in functions}
    family = fit.equivalent_costs()
    values["directions"] = family and {name: value.tolist() for name, value in family.directions.items()}
    return values | {
        "fitted_u": fit.evidence.fitted_u[:3].nan_to_num().tolist(),
        "curves": sorted(fit.evidence.history),
    }


if __name__ == "__main__":
    folder = FIXTURES / f"format_{VERSION}"
    folder.mkdir()
    for kind, make in KINDS.items():
        fit = make()
        fit.save(folder / f"{kind}.npz")
        (folder / f"{kind}.json").write_text(json.dumps(readings(fit)) + "\n")
