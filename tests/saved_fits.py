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


class Pull(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.8))

    def forward(self, x, u, c):
        return (x[..., 0] - self.gain * c[..., 0]).square()


def terms():
    running = {"pull": Pull(), "effort": lambda x, u, c: u.square().sum(-1)}
    return ioc.nn.Terms(running, terminal={"<b>stop</b>": lambda x, c: x[..., 1].square()})


def tracking():
    return ioc.nn.Terms(
        {"error": lambda x, u, c: x.diff().square().sum(-1), "effort": terms().running["effort"]}
    )


GENTLE = ioc.Limits(path=lambda x, u, c: u.square() - 1)


def handed_back(kind):
    return {
        "callables": {"g": own_g, "value_basis": products, "cost_basis": products},
        "learner": {"input_basis": own_input_features},
        "module": {"value_basis": Squares()},
        "plan": {"g": SWING},
        "terms": {"g": SWING, "cost": terms(), "limits": GENTLE},
        "person": {"cost": tracking()},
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


def _reaches():
    starts, goals = (
        torch.tensor([[1.0, 0], [0, 1], [-1, 0.5]]).double(),
        torch.tensor([[3.0], [-1], [0]]).double(),
    )
    x, u = ioc.nn.Planner(SWING, terms(), 12, GENTLE)(starts, goals)
    return ioc.Trajectories(np.arange(13) / 10, x, u, context=goals)


F, G = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
MASS = {"f": [[0, 1], [0, 0]], "g": [[0], [1]], "structure": "diagonal"}


def _looped(policy, steps=40):
    """`policy` maps the state and the previous input to the input."""
    x, u = [np.array([[1.0, 0], [0, 0.4], [-1, 0.3]])], [np.zeros((3, 1))]
    for _ in range(steps):
        u.append(policy(x[-1], u[-1]))
        x.append(x[-1] @ F.T + u[-1] @ G.T)
    return ioc.Trajectories(np.arange(steps + 1) / 10, np.stack(x, 1), np.stack(u[1:], 1))


def _smooth():
    K = ioc.forward.dlqr(F, G, np.diag([9.0, 2]), 1.0, S=1.0)[0].numpy()
    return ioc.fit(_looped(lambda x, u: -np.hstack([x, u]) @ K.T), **MASS, design=ioc.Design(period=0.1))


def _predictive():
    limits = ioc.Limits(inputs=(-1, 1), states=([-np.inf, -0.65], [np.inf, 0.65]))
    plant = DiscreteSystem(lambda x, u: x @ x.new_tensor(F.T) + u @ x.new_tensor(G.T), 2, 1, 0.1)
    cost = ioc.nn.Terms({"all": lambda x, u, c: 9 * x[..., 0] ** 2 + x[..., 1] ** 2 + u[..., 0] ** 2})
    planner = ioc.nn.Planner(plant, cost, 10, limits)
    log = _looped(lambda x, u: planner(torch.tensor(x))[1][:, 0].detach().numpy(), 25)
    return ioc.fit(log, **MASS, limits=limits, design=ioc.Design(period=0.1, horizon=10, terminal="none"))


def _observing():
    random, K = np.random.default_rng(0), ioc.forward.dlqr(F, G, np.diag([9.0, 2]), 1.0)[0].numpy()
    x, estimate, y, u = random.normal(size=(2, 2)), np.zeros((2, 2)), [], []
    for _ in range(100):
        y.append(x[:, :1] + 0.01 * random.normal(size=(2, 1)))
        estimate = estimate + (y[-1] - estimate[:, :1]) * [0.5, 1.7]
        u.append(-estimate @ K.T)
        x, estimate = (z @ F.T + u[-1] @ G.T for z in (x + 0.01 * random.normal(size=2), estimate))
    log = ioc.Trajectories(np.arange(100) / 10, np.stack(y, 1), np.stack(u, 1), held=True)
    return ioc.fit(log, **MASS, observed=[0], design=ioc.Design(period=0.1, observer="logged"))


def _person():
    random, x, seen = np.random.default_rng(0), np.zeros((4, 200, 2)), np.zeros(4)
    for k in range(199):
        seen += 0.2 * (x[:, k, 0] + 5 * random.normal(size=4) - seen)
        x[:, k + 1] = x[:, k] + [1, 0.5] * random.normal(size=(4, 2)) + np.outer(seen - x[:, k, 1], [0, 0.2])
    design = ioc.Design(period=0.1, observer="private", delay=0)
    log = ioc.Trajectories(np.arange(200) / 10, x)
    return ioc.fit(log, f=np.zeros((2, 2)), g=[[0], [1]], cost=tracking(), design=design)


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
    "terms": lambda: ioc.fit(_reaches(), **handed_back("terms"), design=ioc.Design(horizon="finite")),
    "rate": _smooth,
    "mpc": _predictive,
    "observer": _observing,
    "person": _person,
}


def readings(fit):
    """What a program can read from a fit."""
    values = fit.to_dict()
    del values["version"]
    values |= {name: list(map(readings, getattr(fit, name))) for name in ("scenarios", "alternatives")}
    functions = ["g"] + ["Q"] * (fit.weights is None) + ["V", "policy"] * (values["W_V"] is not None)
    if fit.design.receding:  # what a solver gives is rounded to its tolerance
        values["policy"] = fit.policy(STATES).round(decimals=6).tolist()
    if fit.design.horizon == "finite" and fit.weights:
        values["plan"] = (
            fit.plan(STATES, np.arange(5) / 10, context=[[1.0], [2]]).u.round(decimals=6).tolist()
        )
    if fit.observer:
        values["simulated"] = fit.observer.simulate(STATES, 3).x.tolist()
    states = np.pad(STATES, [(0, 0), (0, len(fit.state_names) - 2)])  # with any integrators
    values |= {name: getattr(fit, name)(states).tolist() for name in functions}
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
