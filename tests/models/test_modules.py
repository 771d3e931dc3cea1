"""The module library: CostModel, a loop or a Method of one's own, and assess."""

import copy
import pickle

import linear_cases as linear
import numpy as np
import pytest
import torch

import torchioc as ioc
from torchioc.systems import NonlinearExample, rollout

A, B, K, RUNS = linear.random_plant(4, 2, seed=3)
DEMOS = ioc.Trajectories(*RUNS)


def match(model, x, u, steps=300):
    optimiser = torch.optim.LBFGS(
        model.parameters(),
        max_iter=steps,
        line_search_fn="strong_wolfe",
        tolerance_grad=0,
        tolerance_change=0,
    )

    def closure():
        optimiser.zero_grad()
        loss = (model.policy(x) - u).square().mean()
        loss.backward()
        return loss

    optimiser.step(closure)
    return model


class Mine(ioc.Method):
    def solve(self, problem):
        model = match(problem.new_model(), *problem.samples(500))
        model.fit_head(problem.demos)
        return model


@pytest.fixture(scope="module")
def trained():
    model = match(ioc.nn.CostModel(4, 2, B).double(), DEMOS.x[::5], DEMOS.u[::5])
    before = model.policy(DEMOS.x).detach()
    model.fit_head(DEMOS)
    torch.testing.assert_close(model.policy(DEMOS.x), before, rtol=0, atol=1e-7)
    return model


def test_a_loop_of_ones_own_recovers_the_cost(trained):
    before = copy.deepcopy(trained.state_dict())
    fit = ioc.assess(trained, DEMOS)
    assert (fit.status, fit.method) == ("ok", "assess")
    assert linear.gain_error(fit, A, B, K) < 1e-4
    torch.testing.assert_close(trained.state_dict(), before, rtol=0, atol=0)
    for name in ("V", "Q", "policy"):
        torch.testing.assert_close(getattr(fit, name)(DEMOS.x), getattr(trained, name)(DEMOS.x))
        torch.testing.assert_close(getattr(fit.model, name)(DEMOS.x), getattr(trained, name)(DEMOS.x))
    assert ioc.assess(fit.model, DEMOS).ok


def test_float32_and_adam_serve_too():
    Q, R = np.diag([4.0, 1, 2, 3]), np.diag([0.5, 1.5])
    demos = linear.demos(linear.riccati_gain(A, B, Q, R), np.eye(4), 0.02, 200, A, B)
    model = ioc.nn.CostModel(4, 2, B, structure="diagonal")
    x, u = demos.x[::8].float(), demos.u[::8].float()
    optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(200):
        optimiser.zero_grad()
        (model(x) - u).square().mean().backward()
        optimiser.step()
    match(model, x, u).fit_head(demos)
    fit = ioc.assess(model, demos)
    assert (fit.status, model.R.dtype) == ("ok", torch.float32)
    np.testing.assert_allclose(fit.Q_matrix, Q, atol=1e-2)


@pytest.mark.parametrize("spoil", ["untrained", "no head", "Q", "V", "R"])
def test_a_model_that_is_not_right_is_not_ok(trained, spoil):
    model = copy.deepcopy(trained) if spoil != "untrained" else ioc.nn.CostModel(4, 2, B)
    with torch.no_grad():
        if spoil in "QV":
            getattr(model, spoil).weights *= 1.1
        if spoil == "R":
            model.input_weight.entries[0, 0] += 0.1
        if spoil == "no head":
            model.assign(W_Q=ioc.nn.CostModel(4, 2, B).Q.weights)
    with pytest.warns(ioc.FitWarning, match="not_converged"):
        assert not ioc.assess(model, DEMOS).ok


def test_a_method_of_ones_own_gets_the_problem_and_its_name(tmp_path):
    t, x, u = RUNS
    fit = ioc.fit(ioc.Trajectories(t, x, u), f=A, g=B, method=Mine())
    assert (fit.status, fit.method) == ("ok", "Mine")
    assert linear.gain_error(fit, A, B, K) < 1e-4
    fit.save(tmp_path / "fit.npz")
    assert ioc.load(tmp_path / "fit.npz").summary() == fit.summary()


def test_a_method_of_ones_own_works_with_a_varying_g():
    system = NonlinearExample()
    demos = rollout(system, system.policy, system.sample_starts(3), np.linspace(0, 4, 401))
    fit = ioc.fit(demos, g=system.g, method=Mine())
    assert fit.ok
    np.testing.assert_allclose(fit.Q_matrix, np.eye(2), atol=1e-4)


def test_a_method_that_fails_is_not_replaced():
    class Diverging(ioc.Method):
        def solve(self, problem):
            model = problem.new_model()
            model.assign(W_V=model.V.weights * torch.nan)
            return model

    class Forgetful(ioc.Method):
        def solve(self, problem):
            return None

    with pytest.warns(ioc.FitWarning, match="diverged"):
        assert linear.gain_error(ioc.fit(DEMOS, g=B, method=Diverging()), A, B, K) > 0.1
    with pytest.raises(ioc.DataError, match="CostModel"):
        ioc.fit(DEMOS, g=B, method=Forgetful())


def test_the_built_in_methods_are_methods():
    assert all(isinstance(method, ioc.Method) for method in (ioc.SGD(), ioc.Paper()))


@pytest.mark.parametrize("basis", ["polynomial", "mlp", ioc.Polynomial(4), torch.square])
def test_the_model_is_an_ordinary_module(basis):
    state = torch.get_rng_state()
    model = ioc.nn.CostModel(2, 2, lambda x: torch.diag_embed(2 + x.cos()), basis, basis, seed=1)
    assert torch.equal(state, torch.get_rng_state())
    x = torch.tensor([[0.3, -0.7], [1.0, 0.5]])
    assert {model.V(x).dtype, model.Q(x).dtype, model(x).dtype, model.R.dtype} == {torch.float32}
    other = ioc.nn.CostModel(2, 2, model.g.function, basis, basis, seed=2)
    other.load_state_dict(model.state_dict())
    assert torch.equal(other(x), copy.deepcopy(model)(x))
    torch.testing.assert_close(torch.compile(model, backend="eager")(x), model(x))
    x = x.double().requires_grad_()
    slope = torch.autograd.grad(model.double().V(x).sum(), x)[0]
    torch.testing.assert_close(2 * model(x) @ model.R, -slope * (2 + x.cos()))
    names, values = zip(*model.named_parameters(), strict=True)
    assert torch.autograd.gradcheck(
        lambda x, *values: torch.func.functional_call(model, dict(zip(names, values, strict=True)), x),
        (x, *values),
        fast_mode=True,
    )


def test_a_model_with_a_matrix_can_be_pickled(trained):
    assert torch.equal(pickle.loads(pickle.dumps(trained))(DEMOS.x), trained(DEMOS.x))
