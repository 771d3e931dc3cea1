"""The differentiable planner, against IPOPT, Riccati recursions and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from ipopt_plans import ARM, SLIDER, hand, reaches
from torch.testing import assert_close

from torchioc.errors import DataError
from torchioc.forward import dlqr, lqr, optimal_trajectories
from torchioc.models.limits import Limits
from torchioc.models.terms import Terms
from torchioc.nn.planner import Planner
from torchioc.systems import DiscreteSystem, LinearSystem
from torchioc.systems.sampling import zero_order_hold

MASS = LinearSystem([[0, 1], [0, 0]], [0, 1], np.diag([10, 1]), 0.5)
STARTS = torch.tensor([[2, 0.5], [-1.5, 0.7], [0.1, 0.0]], dtype=torch.float64)
TARGETS = torch.tensor([[0.0], [0.4], [0.2]], dtype=torch.float64)


def planner(problem, **settings):
    return Planner(problem.system(), problem.cost(), problem.steps, problem.limits(), **settings)


def reach_and_effort(lib, x, u, c):
    across, up = hand(lib, x)
    return [u[0] ** 2 + u[1] ** 2 - 0.7**2, across**2 + up**2 - 0.93**2]


@pytest.mark.parametrize(
    ("problem", "given"),
    [
        (ARM, reaches(3)),
        (replace(ARM, inputs=(-0.6, 0.6), states=([-9, -9, -1.3, -1.3], [9, 9, 1.3, 1.3])), reaches(3)),
        (replace(ARM, path=reach_and_effort), reaches(4)),
        (SLIDER, (STARTS, TARGETS)),
    ],
    ids=["arm", "boxes", "path", "slider"],
)
def test_plans_agree_with_ipopt(problem, given):
    pytest.importorskip("casadi")
    plans = planner(problem)(*given)
    assert plans.converged.all()
    assert_close(tuple(plans), problem.ipopt(1e-13)(*given), rtol=0, atol=1e-6)


@pytest.mark.parametrize("limited", [False, True])
def test_gradients_reach_everything_and_hold_through_active_limits(limited):
    def planned(starts, context, weight, width, gravity, radius, S):
        def step(x, u):
            return x + 0.2 * torch.cat([x[:, 1:], gravity * x[:, :1].sin() + u], 1)

        running = {
            "goal": lambda x, u, c: 1 - torch.exp(-((x[:, 0] - c[:, 0]) ** 2) / width),
            "effort": lambda x, u, c: u[:, 0] ** 2,
        }
        cost = Terms(running, {"rest": lambda x, c: x.square().sum(-1)}, {"goal": weight, "effort": 0.1})
        limits = Limits((-1.2, 9), ([-9, -0.45], 9), lambda x, u, c: u**2 + x[:, 1:] ** 2 - radius)
        x, u = Planner(DiscreteSystem(step, 2, 1, 0.2), cost, 6, limits if limited else None, S=S)(
            starts, context
        )
        if limited:
            active = [(u + 1.2).abs(), (x[..., 1] + 0.45).abs(), (u**2 + x[:, :-1, 1:] ** 2 - radius).abs()]
            assert max(distance.min() for distance in active) < 1e-8
        return torch.cat([x[:, -1], u[:, :, 0]], 1)

    values = [[0.8, 0.0], [-0.9, -0.1]], [[0.1], [0.2]], 5.0, 2.0, 0.5, 2.2, [[0.01]]
    arguments = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]
    assert torch.autograd.gradcheck(planned, arguments, atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize(("length", "force"), [(1e3, 1e-3), (1e-4, 1e-4), (1, 1e5)])
def test_units_change_no_plan(length, force):
    def in_units(function):
        return lambda lib, x, u, *c: function(lib, [v / length for v in x], [v / force for v in u], *c)

    other = replace(
        SLIDER,
        step=lambda *arguments: [length * v for v in in_units(SLIDER.step)(*arguments)],
        running={name: in_units(term) for name, term in SLIDER.running.items()},
        inputs=(-force, force),
        states=length * np.array(SLIDER.states),
    )
    assert_close(planner(other)(length * STARTS, TARGETS).u / force, planner(SLIDER)(STARTS, TARGETS).u)


def test_a_float32_module_is_trained_in_place():
    class Effort(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.mix = torch.nn.Linear(1, 1, bias=False)
            torch.nn.init.ones_(self.mix.weight)

        def forward(self, x, u, c):
            return self.mix(u).square().sum(-1)

    # One step of x⁺ = x + u at the cost (au)² + x⁺² has u = −x/(1 + a²).
    cost = Terms({"effort": (effort := Effort())}, {"miss": lambda x, c: x[:, 0] ** 2})
    layer = Planner(DiscreteSystem(torch.add, 1, 1, 1.0), cost, 1)
    u = layer(torch.ones(1, 1)).u
    u.sum().backward()
    assert u.dtype == effort.mix.weight.dtype == torch.float32
    assert (u.item(), effort.mix.weight.grad.item()) == pytest.approx((-0.5, 0.5))
    assert cost.weight.grad.tolist() == pytest.approx([0.25, -0.25])
    assert len(list(layer.parameters())) == 2


def test_a_long_plan_with_a_rate_on_a_continuous_system_follows_the_riccati_gain():
    K = dlqr(*zero_order_hold(MASS.A, MASS.B, 0.1), MASS.Q_matrix, MASS.R, S=2.0)[0]
    u = Planner(MASS, SLIDER.cost(), 120, S=2.0, period=0.1)(STARTS, [0.0], previous=TARGETS).u
    assert_close(u[:, 0], -torch.cat([STARTS, TARGETS], 1) @ K.T)


def test_continuous_runs_with_a_rate_follow_the_riccati_gain():
    K, starts = lqr(MASS.A, MASS.B, MASS.Q_matrix, MASS.R, S=2.0)[0], torch.cat([STARTS, TARGETS], 1)
    runs = optimal_trajectories(MASS, MASS.Q, MASS.R, starts, [0, 1], S=2.0)
    loop = torch.cat([torch.cat([MASS.A, MASS.B], 1), -K])
    assert_close(torch.cat([runs.x, runs.u], 1)[1::2], starts @ loop.matrix_exp().T, rtol=0, atol=1e-6)


def test_a_changing_context_is_met_step_by_step():
    cost = Terms({"follow": lambda x, u, c: (u - c).square().sum(-1)})
    context = torch.arange(12.0).double().view(2, 6, 1)
    assert_close(Planner(SLIDER.system(), cost, 5)(STARTS[:2], context).u, context[:, :5])


def test_a_guess_chooses_among_local_minima():
    cost = Terms({"wells": lambda x, u, c: (u[:, 0] ** 2 - 1) ** 2})
    guess = torch.tensor([[[0.7], [-1.4]]], dtype=torch.float64)
    assert_close(Planner(SLIDER.system(), cost, 2)([0, 0], guess=guess).u, guess.sign())


@pytest.mark.parametrize("runs", [3, 100])
def test_a_run_that_cannot_meet_the_limits_is_flagged_and_spoils_nothing(runs):
    good, targets = STARTS.repeat(runs, 1)[:runs], TARGETS.repeat(runs, 1)[:runs]
    starts = good.index_fill(0, torch.tensor(1), 2.0).requires_grad_()
    with pytest.warns(UserWarning, match=r"\(runs 1\).*break the limits"):
        plans = planner(SLIDER)(starts, targets)
    plans.x.square().sum().backward()
    assert (~plans.converged).nonzero().tolist() == [[1]]
    assert_close(plans.u[::2], planner(SLIDER)(good, targets).u[::2])
    assert starts.grad.isfinite().all()
    assert starts.grad.any(1).tolist() == plans.converged.tolist()


def test_a_run_with_no_minimum_is_flagged_and_spoils_nothing():
    cost = Terms({"effort": lambda x, u, c: c[:, 0] * (u[:, 0] - 1) ** 2})
    with pytest.warns(UserWarning, match=r"1 of 3 plans did not converge \(runs 2\)"):
        plans = Planner(SLIDER.system(), cost, 4)(STARTS, [[1.0], [2.0], [-1.0]])
    plans.u.sum().backward()
    assert_close(plans.u[:2], torch.ones(2, 4, 1).double())
    assert cost.weight.grad.abs() < 1e-9


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.device("meta")])
def test_the_callers_mode_changes_nothing(mode):
    layer = planner(SLIDER)
    with mode():
        u = layer(STARTS.numpy(), TARGETS + 0).u
    assert_close(u, layer(STARTS, TARGETS).u)


def with_term(term):
    return Planner(SLIDER.system(), Terms({"mine": term}), 3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: with_term(lambda x, u, c: x**2)(STARTS), r"'mine' returned shape \(3, 2\)"),
        (lambda: with_term(lambda x, u, c: x[:, 0].log())(STARTS), "'mine' is NaN or infinite in run 1"),
        (lambda: with_term(lambda x, u, c: (x - c).sum(-1))(STARTS), "'mine' failed.*needs a context"),
        (lambda: with_term(lambda x, u, c: x[:, 0].detach())(STARTS), "'mine' has no gradient"),
        (lambda: Terms({"a": min}, weights={"b": 1}), "A name in weights"),
        (lambda: Terms({"a": min}, weights={"a": -1}), "weight of 'a'"),
        (lambda: Terms({"a": min}, {"a": min}), "own name"),
        (lambda: planner(SLIDER)(STARTS, torch.zeros(3, 9, 1)), "too short"),
        (lambda: planner(SLIDER)(STARTS, TARGETS[:2]), r"context has shape \(2, 1\)"),
        (lambda: planner(SLIDER)(STARTS / STARTS[:, 1:], TARGETS), "NaN or infinite in run 2"),
        (lambda: planner(SLIDER)([0, 2], [0]), "No plan was found that meets the limits"),
        (lambda: planner(replace(SLIDER, states=([0, 0, 0], 1)))(STARTS, TARGETS), "there are 2 states"),
        (lambda: planner(replace(SLIDER, steps=10**9)), "would take gigabytes"),
        (lambda: Planner(MASS, SLIDER.cost(), 3), "Give `period`"),
        (lambda: Limits(inputs=(1, -1)), "low < high"),
    ],
)
def test_bad_input_is_explained(call, cause):
    with pytest.raises(DataError, match=cause):
        call()
