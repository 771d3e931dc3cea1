"""What training learns, judged by the forward problem or by a known policy."""

from dataclasses import replace
from functools import cache, partial

import pytest
import torch
from scipy.linalg import solve_continuous_are
from torch import nn

import torchioc as ioc
from torchioc.bases import Context
from torchioc.forward import demonstrate
from torchioc.linalg import Randomness, ratio
from torchioc.methods.sgd.gauss_newton import GaussNewton, LeastSquares
from torchioc.methods.sgd.instants import training_rows
from torchioc.methods.sgd.module import CostModule
from torchioc.methods.sgd.soap import Soap
from torchioc.methods.sgd.trainer import train
from torchioc.nn.functions import CholeskyWeight
from torchioc.posing import stage
from torchioc.systems import ConverseSystem, LinearSystem, NonlinearExample, Pendulum, rollout

TIMES = 0.04 * torch.arange(101, dtype=torch.float64)
SMALL = ioc.MLP(width=12, features=6)
QUICK = ioc.SGD(steps=100, batch_size=128, learning_rate=0.02)
PLANT = LinearSystem.random(3, 2, seed=1)


@cache
def runs(system, count=24, seed=0):
    return demonstrate(system, system.sample_starts(count, seed), TIMES)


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
    estimate = train(stage(demos, g=system.B * states[:, None] / inputs).problem, ioc.SGD(steps=20))
    assert not estimate.stopped
    assert policy_error(estimate, demos) < 1e-9
    assert torch.linalg.eigvalsh(estimate.R)[0] > 0


def test_the_first_example_gives_its_cost():
    system = NonlinearExample()
    demos = demonstrate(system, [2.0, 2.0], TIMES / 2)
    fit = ioc.fit(demos, g=system.g, structure="diagonal", method="sgd")
    assert fit.ok
    assert (fit.Q_matrix - torch.eye(2)).abs().max() < 1e-5


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        (ioc.SGD(precision="float32"), 1e-5),
        (ioc.SGD(steps=0), 1e-9),
        (ioc.SGD(optimizer="sgd", steps=20, batch_size=2), 1e-9),
        (ioc.SGD(optimizer="adam", learning_rate=0.1, steps=500, finish_steps=0), 1e-3),
        (ioc.SGD(optimizer=partial(torch.optim.LBFGS, line_search_fn="strong_wolfe"), steps=3), 1e-9),
    ],
)
def test_other_settings_reach_the_policy(settings, error):
    estimate = train(stage(runs(PLANT), g=PLANT.B).problem, settings)
    assert estimate.R.dtype == torch.float64
    assert policy_error(estimate, runs(PLANT)) < error


def test_the_finish_has_the_jacobian_of_autograd():
    objective = CostModule(stage(runs(PLANT), g=PLANT.B).problem, ioc.SGD()).objective
    residuals, jacobian = objective.least_squares(objective.validation)
    point = Randomness(0).normal(sum(parameter.numel() for parameter in objective.parameters()))
    torch.testing.assert_close(jacobian(point), torch.autograd.functional.jacobian(residuals, point))


def test_a_diagonal_structure_keeps_R_diagonal():
    system = LinearSystem(PLANT.A, PLANT.B, R=[[1.0, 0.0], [0.0, 5.0]])
    estimate = train(stage(runs(system), g=system.B, structure="diagonal").problem, ioc.SGD(steps=20))
    assert estimate.R[0, 1] == 0
    assert float(estimate.R[1, 1] / estimate.R[0, 0]) == pytest.approx(5)


def test_noise_ends_on_a_plateau_and_too_few_steps_do_not():
    demos = runs(PLANT)
    noisy = demos.with_values(demos.x, demos.u * (1 + 0.02 * Randomness(0).normal(*demos.u.shape)))
    problem = replace(stage(demos, g=PLANT.B).problem, demos=noisy)
    estimate = train(problem, ioc.SGD(steps=20))
    assert not estimate.stopped
    assert len(estimate.history["policy loss"]) < 30
    assert policy_error(estimate, demos) < 5e-3
    assert "finish_steps" in train(problem, ioc.SGD(steps=5, finish_steps=0)).stopped


def test_a_network_recovers_a_cost_that_no_quadratic_does():
    system = Pendulum("saturating")
    demos = runs(system, 48)
    neural = ioc.fit(demos, g=system.g, value_basis="mlp", cost_basis="mlp", method=replace(QUICK, steps=150))
    assert neural.ok
    assert forward_error(neural, system) < 5e-3
    with pytest.warns(ioc.FitWarning):
        quadratic = ioc.fit(demos, g=system.g)
    assert forward_error(quadratic, system) > 5 * forward_error(neural, system)


def test_a_network_learns_a_full_R_in_float32_without_a_start():
    system = ConverseSystem(3, 2)
    problem = stage(runs(system, 64), g=system.G, value_basis=SMALL, cost_basis=SMALL).problem
    estimate = train(problem, replace(QUICK, steps=200, precision="float32", tolerance=5e-3))
    assert estimate.Q.weights.dtype == torch.float64
    assert (
        ratio(estimate.R / estimate.R.trace() - system.R / system.R.trace(), system.R / system.R.trace())
        < 0.03
    )
    assert forward_error(estimate, system) < 0.02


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
    problem = stage(demos, g=B, cost_basis=SMALL, discount=discount, **arguments).problem
    objective = CostModule(problem, QUICK).objective
    unit, head, batch = objective.input_unit, objective.V, objective.rows.columns
    scale = 2 / (R * unit * unit[:, None]).trace()
    objective.R = CholeskyWeight(R * unit * unit[:, None])
    head.coordinates.data = torch.linalg.solve(head.axes * head.unit, head.basis.weights(scale * P))
    greedy, implied = objective.requires_grad_(False)._terms(batch)
    assert objective._misses(greedy, batch) < 1e-12
    expected = scale * PLANT.Q(batch["x"]) / batch["size"]
    assert ratio(implied - expected, expected) < 3e-3


def test_the_drift_is_learned_between_the_runs():
    system = Pendulum()
    problem = stage(runs(system), g=system.g, value_basis=SMALL, cost_basis=SMALL).problem
    objective = CostModule(problem, replace(QUICK, precision="float64")).objective
    optimizer = Soap(objective.trained("drift"), lr=0.01)
    for step, batch in enumerate(objective.batches("drift", 0, 300, 128)):
        optimizer.param_groups[0]["lr"] = 0.01 * (1 - step / 300)
        optimizer.zero_grad()
        objective.error(batch, "drift").backward()
        optimizer.step()
    x = next(objective.batches("joint", 1, 1, 256))["mixed_x"]
    assert torch.cdist(x, problem.demos.x).min(1).values.median() > 1e-3
    assert ratio(objective.f(x).detach() - system.f(x), system.f(x)) < 0.01


def test_a_given_drift_is_not_learned():
    module = CostModule(stage(runs(PLANT), g=PLANT.B, f=PLANT.A, cost_basis=SMALL).problem, QUICK)
    assert module.stages == ["policy", "cost", "joint"]
    batch = next(module.objective.batches("joint", 0, 1, 256))
    assert ratio(batch["mixed_f"] - batch["mixed_x"] @ PLANT.A.T, batch["mixed_f"]) < 1e-12


def test_a_learning_rate_that_is_far_too_high_is_named():
    problem = stage(runs(PLANT), g=PLANT.B, value_basis=SMALL).problem
    assert "learning_rate" in train(problem, ioc.SGD(learning_rate=1e3, steps=5, batch_size=32)).stopped


def test_a_policy_that_no_cost_explains_is_not_ok():
    A, B, K = (torch.tensor(M, dtype=torch.float64) for M in ([[0, 1], [0, 0]], [[0], [1]], [[1, 0.5]]))
    x = (torch.linalg.matrix_exp(TIMES[:, None, None] * (A - B @ K)) @ Randomness(0).normal(2, 24)).permute(
        2, 0, 1
    )
    with pytest.warns(ioc.FitWarning):
        fit = ioc.fit(ioc.Trajectories(TIMES, x, -x @ K.T), g=B, value_basis=SMALL, method=QUICK)
    assert not fit.ok


def test_the_runs_that_judge_a_fit_have_no_part_in_it():
    problem = stage(runs(PLANT), g=PLANT.B, value_basis=SMALL).problem
    spoiled = problem.demos.u.clone()
    spoiled[problem.split()[1].rows] = 0
    other = replace(problem, demos=problem.demos.with_values(problem.demos.x, spoiled))
    other = replace(other, windows=replace(problem.windows, record=other.demos))
    first, second = (train(each, ioc.SGD(steps=3, batch_size=32)) for each in (problem, other))
    assert torch.equal(first.Q.weights, second.Q.weights)
    assert "Raise steps" in first.stopped


def test_velocities_are_right_at_every_sample_of_an_uneven_clock():
    t = (0.01 + 0.02 * Randomness(0).uniform(80)).cumsum(0)
    demos = demonstrate(PLANT, PLANT.sample_starts(15), t)
    rows, validation = training_rows(stage(demos, g=PLANT.B).problem, torch.float64)
    for columns in (rows.columns, validation):
        assert ratio(columns["velocity"] - PLANT(columns["x"], columns["u"]), columns["velocity"]) < 1e-6
    assert torch.cdist(rows.columns["x"], validation["x"]).min() > 1e-4
    assert torch.equal(rows.columns["x"][0], demos.x[0])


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
    problem = stage(runs(PLANT), g=PLANT.B, value_basis=basis, cost_basis=basis).problem
    settings = ioc.SGD(steps=3, batch_size=32)
    expected = train(problem, settings)
    with torch.device("meta"):
        found = train(problem, settings)
    assert torch.equal(found.R, expected.R)
    assert torch.equal(found.Q.weights, expected.Q.weights)


def test_the_hinge_pushes_up_a_negative_implied_cost_only():
    problem = stage(runs(PLANT), g=PLANT.B, value_basis=SMALL, cost_basis=SMALL).problem
    objective = CostModule(problem, QUICK).objective
    batch = objective.validation
    with torch.no_grad():
        falling, faster, rising = (
            objective.error(batch | {"velocity": rate * batch["x"]}, "policy") for rate in (-1e3, -1e4, 1e3)
        )
    assert falling == faster
    assert rising > 10 * falling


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
    optimizer = GaussNewton([point])

    def valley(p):
        return torch.stack([10 * (p[1] - p[0] ** 2), 1 - p[0]])

    for _ in range(30):
        optimizer.step(problem=LeastSquares(valley, torch.func.jacrev(valley)))
    assert point.tolist() == pytest.approx([1, 1], abs=1e-10)
