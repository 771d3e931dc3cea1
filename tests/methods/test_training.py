"""What training learns, judged by the forward problem or by a known policy."""

from dataclasses import replace
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from discrete_cases import bent, bent_demos
from planned import Swing
from scipy.linalg import solve_continuous_are
from torch import nn

import torchioc as ioc
from torchioc.bases import Context
from torchioc.experts import pose
from torchioc.forward import demonstrate
from torchioc.methods.sgd.adjoint import adjoint_residuals, adjoint_rows, adjoint_runs
from torchioc.methods.sgd.drift_network import drift_samples
from torchioc.methods.sgd.gauss_newton import PolicyResiduals, improve, policy_matching
from torchioc.methods.sgd.objective import TrainingObjective
from torchioc.methods.sgd.readouts import regress_readouts
from torchioc.methods.sgd.soap import Soap
from torchioc.methods.sgd.stages import stages_of
from torchioc.numerics.linalg import Randomness, r_factor, ratio
from torchioc.optimality.hjb import solved_head
from torchioc.pipeline.estimation import estimate as estimate_models
from torchioc.systems import (
    ConverseSystem,
    DiscreteSystem,
    LinearSystem,
    NonlinearExample,
    Pendulum,
    rollout,
)

TIMES = 0.04 * torch.arange(101, dtype=torch.float64)
SMALL = ioc.MLP(width=12, features=6)
QUICK = ioc.SGD(steps=40, batch_size=256, learning_rate=0.02)
PLANT = LinearSystem.random(3, 2, seed=1)


@cache
def runs(system, count=24, seed=0):
    return demonstrate(system, system.sample_starts(count, seed), TIMES)


def train(problem, settings):
    return estimate_models(settings, [problem])[0].requires_grad_(False)


def policy_error(estimate, demos):
    return ratio(estimate.policy(demos.x) - demos.u, demos.u)


def forward_error(fit, system):
    return ioc.verify(fit, system, expert=runs(system, 3, seed=7), tolerance=1e-4).forward_error


@pytest.mark.parametrize("seed", range(3))
def test_a_cold_start_finds_the_gain_in_any_units(seed):
    system = LinearSystem.random(6, 3, seed)
    demos = runs(system, 8)
    states, inputs = (10 ** (3 * Randomness(seed).uniform(size) - 1.5) for size in (6, 3))
    demos = demos.with_values(demos.x * states, demos.u * inputs)
    estimate = train(pose(demos, g=system.B * states[:, None] / inputs), ioc.SGD(steps=20))
    assert not estimate.outcome.stopped
    assert policy_error(estimate, demos) < 1e-9
    assert torch.linalg.eigvalsh(estimate.R)[0] > 0


def first_example():
    system = NonlinearExample()
    return system, demonstrate(system, [2.0, 2.0], TIMES / 2), {"g": system.g, "structure": "diagonal"}


def five_states():
    system = LinearSystem.random(5, 2, seed=0)
    return system, runs(system, 10), {"g": system.B}


@pytest.mark.parametrize("case", [first_example, five_states])
def test_minibatch_steps_and_the_head_give_the_cost_and_neither_does_alone(case, monkeypatch):
    system, demos, arguments = case()
    method = ioc.SGD(finish_steps=0)
    fit = ioc.fit(demos, **arguments, method=method)
    assert (fit.status, fit.method) == ("ok", "sgd")
    assert forward_error(fit, system) < 2e-3
    with pytest.warns(ioc.FitWarning):
        idle = ioc.fit(demos, **arguments, method=replace(method, learning_rate=1e-12, steps=20))
    assert policy_error(idle, demos) > 0.5
    monkeypatch.setattr(ioc.nn.CostModel, "fit_head", lambda *arguments: None)
    with pytest.warns(ioc.FitWarning):
        ioc.fit(demos, **arguments, method=ioc.SGD(steps=20))


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        (ioc.SGD(precision="float32"), 1e-5),
        (ioc.SGD(steps=0), 1e-9),
        (ioc.SGD(optimizer="sgd", steps=20, batch_size=2), 1e-9),
        (ioc.SGD(optimizer="adam", learning_rate=0.1, steps=1500, finish_steps=0), 1e-3),
        (ioc.SGD(optimizer=partial(torch.optim.LBFGS, line_search_fn="strong_wolfe"), steps=3), 1e-9),
    ],
)
def test_other_settings_reach_the_policy(settings, error):
    estimate = train(pose(runs(PLANT), g=PLANT.B), settings)
    assert estimate.R.dtype == torch.float64
    assert policy_error(estimate, runs(PLANT)) < error


def test_the_finish_has_the_jacobian_of_autograd_and_the_error_of_the_steps():
    problems = [
        pose(runs(plant), g=plant.B).thinned(20) for plant in (PLANT, LinearSystem.random(3, 2, seed=2))
    ]
    objective = TrainingObjective(problems, ioc.SGD())
    stage = stages_of(objective, ioc.SGD())[-1]
    residuals, jacobian = policy_matching(objective.parts)
    point = Randomness(0).normal(sum(parameter.numel() for parameter in stage.trained()))
    torch.testing.assert_close(jacobian(point), torch.autograd.functional.jacobian(residuals, point))
    nn.utils.vector_to_parameters(point, stage.trained())
    torch.testing.assert_close(residuals(point).norm(), stage.error())


def test_a_diagonal_structure_keeps_R_diagonal():
    system = LinearSystem(PLANT.A, PLANT.B, R=[[1.0, 0.0], [0.0, 5.0]])
    estimate = train(pose(runs(system), g=system.B, structure="diagonal"), ioc.SGD(steps=20))
    assert estimate.R[0, 1] == 0
    assert float(estimate.R[1, 1] / estimate.R[0, 0]) == pytest.approx(5)


def test_noise_ends_on_a_plateau_and_too_few_steps_do_not():
    demos = runs(PLANT)
    noisy = demos.with_values(demos.x, demos.u * (1 + 0.02 * Randomness(0).normal(*demos.u.shape)))
    problem = replace(pose(demos, g=PLANT.B), demos=noisy)
    estimate = train(problem, ioc.SGD(steps=20))
    assert not estimate.outcome.stopped
    assert len(estimate.outcome.history["policy loss"]) < 30
    assert policy_error(estimate, demos) < 5e-3
    assert "Raise steps" in train(problem, ioc.SGD(steps=5, finish_steps=0)).outcome.stopped


def test_a_network_recovers_a_cost_that_no_quadratic_does():
    system = Pendulum("saturating")
    demos = runs(system, 48)
    neural = ioc.fit(demos, g=system.g, value_basis="mlp", cost_basis="mlp", method=replace(QUICK, steps=70))
    assert neural.ok
    assert forward_error(neural, system) < 5e-3
    with pytest.warns(ioc.FitWarning):
        quadratic = ioc.fit(demos, g=system.g)
    assert forward_error(quadratic, system) > 5 * forward_error(neural, system)


def test_a_network_learns_a_full_R_in_float32():
    system = ConverseSystem(3, 2)
    problem = pose(runs(system, 64), g=system.G, value_basis=SMALL, cost_basis=SMALL)
    estimate = train(problem, replace(QUICK, steps=90))
    assert estimate.Q.weights.dtype == torch.float64
    assert (
        ratio(estimate.R / estimate.R.trace() - system.R / system.R.trace(), system.R / system.R.trace())
        < 0.03
    )
    assert forward_error(estimate, system) < 0.02


@pytest.mark.parametrize("discount", [0.0, 0.5])
def test_regression_on_the_true_units_meets_both_conditions(discount):
    system = ConverseSystem(3, 2)
    demos = rollout(system, system.policy, system.sample_starts(16), TIMES / 2)
    bases = {"value_basis": SMALL, "cost_basis": SMALL}
    problem = pose(demos, g=system.G, f=system.f, discount=discount, **bases)
    (part,) = TrainingObjective([problem], ioc.SGD(precision="float64")).requires_grad_(False).parts
    part.model.Q.basis.hidden = part.model.V.basis.hidden
    first = part.model.V.basis.hidden[0]
    first.weight[:3], first.bias[:3] = 2 * system.U * problem.state_scale, 0
    regress_readouts(part.model, part.B, part.fixed_batch(part.samples.training))
    assert max(part.squares(part.validation()).values()) < 5e-3**2
    found, true = (R / R.trace() for R in (part.model.R, system.R))
    assert ratio(found - true, true) < 0.02


class Squares(nn.Module):
    """A user's own learnable basis, which says nothing about its sign."""

    def __init__(self):
        super().__init__()
        self.mixing = nn.Parameter(Randomness(0).normal(3, 8).float())

    def forward(self, x):
        return (x @ self.mixing).square()


@pytest.mark.parametrize(
    ("value", "cost"), [("polynomial", SMALL), (SMALL, "polynomial"), (Squares(), Squares())], ids=str
)
def test_every_mix_of_bases_works(value, cost):
    fit = ioc.fit(runs(PLANT), g=PLANT.B, value_basis=value, cost_basis=cost, method=QUICK)
    assert fit.ok
    assert forward_error(fit, PLANT) < 0.01


def test_a_diagonal_structure_holds_with_a_learnable_value():
    system = LinearSystem(PLANT.A, PLANT.B, R=[[1.0, 0.0], [0.0, 2.0]])
    fit = ioc.fit(runs(system), g=system.B, value_basis=SMALL, structure="diagonal", method=QUICK)
    assert fit.R[0, 1] == 0
    assert torch.equal(fit.Q_matrix, fit.Q_matrix.diag().diag())
    assert forward_error(fit, system) < 0.02


@pytest.mark.parametrize("case", ["held", "discounted", "clipped", "known drift"])
def test_the_implied_cost_of_the_true_value_is_the_true_cost(case):
    A, B, R, discount = PLANT.A, PLANT.B, PLANT.R, 0.5 * (case == "discounted")
    shifted = A - discount / 2 * torch.eye(3)
    P = torch.from_numpy(solve_continuous_are(*(M.numpy() for M in (shifted, B, PLANT.Q_matrix, R))))
    limit = 0.8 if case == "clipped" else 100.0

    def expert(x):
        return (-x @ P @ B @ R.inverse()).clamp(-limit, limit)

    starts = PLANT.sample_starts(16) / 2
    if case == "held":
        step = torch.linalg.matrix_exp(0.04 * nn.functional.pad(torch.cat([A, B], 1), (0, 0, 0, 2)))[:3]
        x = [starts]
        for _ in TIMES[1:]:
            x.append(torch.cat([x[-1], expert(x[-1])], 1) @ step.T)
        demos = ioc.Trajectories(TIMES, torch.stack(x, 1), expert(torch.stack(x[:-1], 1)))
    else:
        demos = rollout(PLANT, expert, starts, TIMES / 2)
    arguments = {"f": A if case == "known drift" else None, "input_limits": (-limit, limit)}
    problem = pose(demos, g=B, cost_basis=SMALL, discount=discount, **arguments)
    objective = TrainingObjective([problem], QUICK).requires_grad_(False)
    (part,) = objective.parts
    if part.drift is not None:
        part.drift.solve_readout(1e-4)
    batch = part.validation()
    unit, V = part.input_weight.unit, part.model.V
    scale = 2 / (R * unit * unit[:, None]).trace()
    part.input_weight.assign(R * unit * unit[:, None])
    V.coordinates.copy_(torch.linalg.solve(V.axes * V.unit, V.basis.weights(scale * P)))
    assert part.squares(batch)["policy"] < 1e-12
    assert torch.cdist(batch["between"], demos.x).min(1).values.median() > 1e-3
    expected = scale * PLANT.Q(batch["between"])
    assert ratio(part.implied(batch)[1] - expected, expected) < 3e-3


@pytest.mark.parametrize("discount", [0.0, 0.5])
def test_the_costate_of_the_true_cost_gives_the_inputs_of_unfinished_runs(discount):
    system = ConverseSystem(3, 2)
    problem = pose(demonstrate(system, system.sample_starts(24), TIMES[:31]), g=system.G, discount=discount)
    rows = adjoint_runs(problem, system.f, torch.float64)
    # The same V and policy solve the discounted problem whose Q has ρV more.
    for factor, low, high in ((1, 0, 1e-4), (1.1, 1e-3, 1)):
        slope = torch.func.grad(lambda x, k=factor: (k * system.Q(x) + discount * system.V(x)).sum())
        model = SimpleNamespace(R=system.R, Q=SimpleNamespace(gradient=slope))
        assert low <= ratio(adjoint_residuals(model, rows), rows["u"][:, ::2]) < high


def test_the_head_on_the_costate_equation_gives_the_cost_whatever_the_value_is():
    A, B, Q = [[0, 1, 0], [0, 0, 1], [0.5, -1, 0.2]], [[0], [0], [1]], np.diag([2, 1, 0.5])
    system = ioc.systems.LinearSystem(A, B, Q)
    demos = demonstrate(system, system.sample_starts(24), TIMES[:31])
    problem = pose(demos, g=system.B, structure="diagonal")
    model, rows = problem.new_model(), adjoint_runs(problem, system.f, torch.float64)
    with torch.no_grad():
        head = solved_head(r_factor(adjoint_rows(model, rows, torch.ones(1))), model.Q.basis)
    np.testing.assert_allclose(head(torch.eye(3).double()).detach(), Q.diagonal(), rtol=1e-3)


def test_a_network_recovers_a_discrete_cost():
    system = DiscreteSystem(bent, 2, 1, 0.1)
    fit = ioc.fit(
        bent_demos(100), g=system, value_basis=SMALL, cost_basis=SMALL, method=replace(QUICK, steps=70)
    )
    assert fit.ok
    assert ioc.verify(fit, system, expert=bent_demos(4, 12), tolerance=1e-4).forward_error < 0.01


def test_a_network_recovers_the_cost_of_plans():
    system, design = Swing(), ioc.Design(horizon="finite")
    fit = ioc.fit(system.plans(30), g=system, cost_basis=SMALL, design=design, method=QUICK)
    t, x, u = map(torch.stack, zip(*system.plans(3, seed=1), strict=True))
    assert fit.ok
    assert ratio(fit.plan(x[:, 0], t[0]).u - u.flatten(0, 1), u) < 0.02


@pytest.mark.parametrize(
    ("basis", "error"), [("polynomial", 1e-5), (SMALL, 0.02)], ids=["fixed", "learnable"]
)
def test_several_plants_give_the_one_cost_that_they_share(basis, error):
    others = [LinearSystem.random(3, 2, seed) for seed in (2, 3)]
    plants = [PLANT, *(LinearSystem(other.A, other.B, PLANT.Q_matrix, PLANT.R) for other in others)]
    scenarios = [ioc.Scenario(runs(plant), g=plant.B, f=plant.A) for plant in plants[:2]]
    fit = ioc.fit(scenarios, cost_basis=basis, method=replace(QUICK, steps=80))
    assert fit.ok
    assert forward_error(SimpleNamespace(Q=fit.Q, R=fit.R), plants[2]) < error


def test_a_given_drift_is_not_learned():
    objective = TrainingObjective([pose(runs(PLANT), g=PLANT.B, f=PLANT.A, cost_basis=SMALL)], QUICK)
    assert [stage.name for stage in stages_of(objective, QUICK)] == ["cost", "policy"]


def test_a_learning_rate_that_is_far_too_high_is_named():
    problem = pose(runs(PLANT), g=PLANT.B, value_basis=SMALL)
    assert (
        "learning_rate" in train(problem, ioc.SGD(learning_rate=1e3, steps=5, batch_size=32)).outcome.stopped
    )


def test_a_policy_that_no_cost_explains_is_not_ok():
    A, B, K = (torch.tensor(M, dtype=torch.float64) for M in ([[0, 1], [0, 0]], [[0], [1]], [[1, 0.5]]))
    x = (torch.linalg.matrix_exp(TIMES[:, None, None] * (A - B @ K)) @ Randomness(0).normal(2, 24)).permute(
        2, 0, 1
    )
    with pytest.warns(ioc.FitWarning):
        fit = ioc.fit(ioc.Trajectories(TIMES, x, -x @ K.T), g=B, value_basis=SMALL, method=QUICK)
    assert not fit.ok


def test_the_runs_that_judge_a_fit_have_no_part_in_it():
    problem = pose(runs(PLANT), g=PLANT.B, value_basis=SMALL)
    spoiled = problem.demos.u.clone()
    spoiled[problem.split()[1].rows] = 0
    other = replace(problem, demos=problem.demos.with_values(problem.demos.x, spoiled))
    other = replace(other, windows=replace(problem.windows, record=other.demos))
    first, second = (train(each, ioc.SGD(steps=3, batch_size=32)) for each in (problem, other))
    assert torch.equal(first(problem.demos.x), second(problem.demos.x))
    assert "Raise steps" in first.outcome.stopped


def test_the_drift_is_right_at_every_sample_of_an_uneven_clock():
    t = (0.01 + 0.02 * Randomness(0).uniform(80)).cumsum(0)
    demos = demonstrate(PLANT, PLANT.sample_starts(15), t)
    training, validation = (rows.columns for rows in drift_samples(pose(demos, g=PLANT.B), torch.float64))
    for columns in (training, validation):
        assert ratio(columns["drift"] - PLANT.f(columns["x"]), columns["drift"]) < 1e-6
    assert torch.cdist(training["x"], validation["x"]).min() > 1e-4
    assert torch.equal(training["x"][0], demos.x[0])


@pytest.mark.parametrize("activation", ["tanh", "softplus", "silu", "gelu"])
@pytest.mark.parametrize("depth", [1, 3])
def test_the_written_out_gradient_of_an_mlp_is_that_of_autograd(activation, depth):
    random = Randomness(0)
    basis = ioc.MLP(5, depth, activation).build(Context("value", 1 + random.uniform(3), list("abc")))
    x = (random.normal(4, 6, 3) * torch.logspace(-6, 2, 6)[:, None]).requires_grad_()
    weights = random.normal(basis(x).shape[-1])
    expected = torch.autograd.grad((basis(x) @ weights).sum(), x)[0]
    assert ((basis.gradient(x, weights) - expected).norm(dim=-1) < 1e-7 * expected.norm(dim=-1)).all()


@pytest.mark.parametrize("basis", ["polynomial", SMALL], ids=["fixed", "learnable"])
def test_no_tensor_ignores_the_device_of_its_input(basis):
    problem = pose(runs(PLANT), g=PLANT.B, value_basis=basis, cost_basis=basis)
    settings = ioc.SGD(steps=3, batch_size=32)
    expected = train(problem, settings)
    with torch.device("meta"):
        found = train(problem, settings)
    assert torch.equal(found.R, expected.R)
    assert torch.equal(found.Q.weights, expected.Q.weights)


def test_soap_solves_a_regression_that_is_too_ill_conditioned_for_adam():
    random = Randomness(0)
    x = random.normal(64, 8) * torch.logspace(-2, 0, 8) @ torch.linalg.qr(random.normal(8, 8)).Q
    truth, errors = random.normal(3, 8), []
    for kind in (Soap, torch.optim.Adam):
        weights = nn.Parameter(torch.zeros_like(truth))
        optimizer = kind([weights], lr=0.1)
        for step in range(300):
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 300)
            optimizer.zero_grad()
            ((weights - truth) @ x.T).square().mean().backward()
            optimizer.step()
        errors.append(ratio(weights.detach() - truth, truth))
    assert errors[0] < 1e-2 < errors[1]


def test_gauss_newton_follows_a_curved_valley():
    point = nn.Parameter(torch.tensor([-1.2, 1.0], dtype=torch.float64))
    damping = 1e-2

    def valley(p):
        return torch.stack([10 * (p[1] - p[0] ** 2), 1 - p[0]])

    for _ in range(30):
        damping = improve(PolicyResiduals(valley, torch.func.jacrev(valley)), [point], damping)
    assert point.tolist() == pytest.approx([1, 1], abs=1e-10)
