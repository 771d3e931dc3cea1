"""One contract, met by every kind of basis."""

from math import comb

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck
from torch.testing import assert_close

from torchioc.bases import MLP, Basis, Context, Polynomial
from torchioc.bases.resolve import build_basis, check_features
from torchioc.errors import DataError
from torchioc.numerics.linalg import Randomness

NAMES = ["a", "b", "c"]
SCALE = torch.tensor([1.0, 2.0, 0.5], dtype=torch.float64)


def waves(x):
    return torch.stack([x[:, 0].cos(), x[:, 1] * x[:, 2].tanh()], -1)


class Bumps(Basis):
    """A user's own basis, learnable and made in float32."""

    def __init__(self):
        super().__init__()
        self.widths = nn.Parameter(torch.linspace(0.1, 1, 12).view(3, 4))

    def forward(self, x):
        return torch.exp(-x.square() @ self.widths)


CHOICES = {
    "quadratic": "polynomial",
    "cubic": Polynomial(3),
    "sextic": Polynomial(6),
    "quadratic_terms": Polynomial(terms=["a^2", "c*a", [0, 1, 1]]),
    "mixed_terms": Polynomial(terms=["b**2", "a*b*c", [3, 0, 2]]),
    "mlp": "mlp",
    **{name: MLP(8, 1, name, features=4) for name in ("softplus", "silu", "gelu")},
    "callable": waves,
    "subclass": Bumps(),
}
every_choice = pytest.mark.parametrize("choice", CHOICES.values(), ids=CHOICES)


def built(choice, role="value", seed=0):
    return build_basis(choice, Context(role, SCALE, NAMES, seed))


def sample(basis):
    """States with exact zeros among them, directions, and weights."""
    random = Randomness(1)
    x = random.normal(6, 3) * SCALE / 2
    x[0], x[1, 0] = 0, 0
    return x, random.normal(6, 3), random.normal(basis(x).shape[-1])


def everything(basis, x, direction, weights):
    return (
        basis(x),
        basis.combine(x, weights),
        basis.gradient(x, weights),
        basis.along(x, direction),
        basis.jacobian(x),
    )


@every_choice
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_derivatives_agree_with_autograd(choice, mode):
    basis = built(choice)
    x, direction, weights = sample(basis)
    jacobian = torch.autograd.functional.jacobian(lambda states: basis(states).sum(0), x).transpose(0, 1)
    exact = (
        basis(x),
        basis(x) @ weights,
        weights @ jacobian,
        (jacobian * direction[:, None]).sum(-1),
        jacobian,
    )
    with mode():
        found = everything(basis, x, direction, weights)
    assert_close(found, exact, rtol=1e-12, atol=1e-12)


@every_choice
def test_values_and_derivatives_can_be_differentiated_again(choice):
    basis = built(choice)
    x, direction, weights = sample(basis)
    arguments = [part.clone().requires_grad_() for part in (x[:3], direction[:3], weights)]
    assert gradcheck(lambda *parts: everything(basis, *parts), arguments, fast_mode=True)


@every_choice
def test_any_leading_axes_are_a_batch(choice):
    basis = built(choice)
    x, direction, weights = sample(basis)
    flat = everything(basis, x, direction, weights)
    nested = everything(basis, x.view(2, 3, 3), direction.view(2, 3, 3), weights)
    assert_close(nested, [part.unflatten(0, (2, 3)) for part in flat])
    assert_close(everything(basis, x[4], direction[4], weights), [part[4] for part in flat])
    assert_close(everything(basis, x[:0], direction[:0], weights), [part[:0] for part in flat])


@every_choice
@pytest.mark.parametrize("role", ["value", "cost"])
def test_features_vanish_at_the_origin_only(choice, role):
    basis = built(choice, role)
    x = sample(basis)[0]
    assert basis(x)[0].abs().max() < 1e-15
    assert basis.jacobian(x)[0].abs().max() < 1e-14
    assert (basis(x)[2:] != 0).all()
    assert not basis.squared or (basis(x) >= 0).all()


@every_choice
def test_a_basis_follows_the_device_of_its_context(choice):
    basis = built(choice)
    arguments = sample(basis)
    with torch.device("meta"):
        found = everything(built(choice), *arguments)
    assert_close(found, everything(basis, *arguments))


@every_choice
def test_a_basis_works_in_float32(choice):
    basis = built(choice)
    arguments = sample(basis)
    found = everything(built(choice).float(), *(part.float() for part in arguments))
    assert_close(found, [part.float() for part in everything(basis, *arguments)], rtol=1e-4, atol=1e-4)


@every_choice
def test_training_reaches_every_parameter_and_spares_the_users_copy(choice):
    basis = built(choice)
    x, _, weights = sample(basis)
    before = basis(x).detach()
    assert basis.learnable == bool(list(basis.parameters()))
    if basis.learnable:
        basis.gradient(x, weights).square().sum().backward()
        assert all(parameter.grad.any() for parameter in basis.parameters())
        torch.optim.SGD(basis.parameters(), lr=1e-3).step()
        assert not torch.equal(basis(x), before)
    assert torch.equal(built(choice)(x), before)


@pytest.mark.parametrize("degree", [2, 3, 6])
def test_a_polynomial_has_each_monomial_once(degree):
    # With primes for states, each monomial is a different whole number.
    values = built(Polynomial(degree))(SCALE.new_tensor([2, 3, 5])).tolist()
    powers = torch.cartesian_prod(*[torch.arange(degree + 1)] * 3).tolist()
    assert sorted(values) == sorted(2**i * 3**j * 5**k for i, j, k in powers if 2 <= i + j + k <= degree)
    assert len(values) == comb(3 + degree, 3) - 4


def test_chosen_terms_keep_their_order_and_names():
    basis = built(CHOICES["mixed_terms"])
    assert basis(SCALE.new_tensor([2, 3, 5])).tolist() == [9, 30, 200]
    assert basis.labels(NAMES) == ["b²", "a·b·c", "a³·c²"]


def test_quadratic_weights_and_matrices_are_inverses():
    basis = built("polynomial")
    x, _, weights = sample(basis)
    matrix = basis.matrix(weights)
    assert_close((x @ matrix * x).sum(-1), basis(x) @ weights)
    assert_close(basis.weights(matrix), weights)


@pytest.mark.parametrize("choice", ["polynomial", Polynomial(2), "mlp"])
def test_features_of_g_begin_with_a_constant(choice):
    basis = built(choice, "input")
    assert (basis(sample(basis)[0])[:, 0] == 1).all()


def test_an_mlp_follows_its_seed_and_leaves_torchs_generator_alone():
    state = torch.get_rng_state()
    first, again, other = (built("mlp", seed=seed)(SCALE) for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("choice", [Polynomial(40), MLP(width=10**6), MLP(depth=10**9)])
def test_a_basis_too_large_for_any_memory_is_refused_before_it_is_built(choice):
    context = Context("value", torch.ones(100, dtype=torch.float64), [f"x{i}" for i in range(100)])
    with pytest.raises(DataError, match="limit"):
        build_basis(choice, context)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: built("fourier"), "polynomial, mlp"),
        (lambda: built(Polynomial), "no basis"),
        (lambda: built(Polynomial(1)), "degree 2"),
        (lambda: built(Polynomial(terms=["a*b", "b*a"])), "different"),
        (lambda: built(Polynomial(terms=["a*d"])), "a, b, c"),
        (lambda: built(Polynomial(terms=[[2, 0]])), "3 exponents"),
        (lambda: MLP(activation="relu"), "tanh"),
        (lambda: MLP(width=0), "width"),
        (lambda: check_features(built(lambda x: x.sum(-1)), "value_basis", SCALE[None]), "returned shape"),
        (lambda: check_features(built(torch.log), "value_basis", SCALE[None]), "NaN or infinite"),
        (lambda: check_features(built(lambda x: x.numpy() ** 2), "value_basis", SCALE[None]), "torch op"),
    ],
)
def test_bad_input_is_explained(call, cause):
    with pytest.raises(DataError, match=cause):
        call()
