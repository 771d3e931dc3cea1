import pytest
import torch

from torchioc.numerics.least_squares import minimise_residuals, ridge_solver


def rosenbrock(point):
    return torch.stack([10 * (point[1] - point[0] ** 2), 1 - point[0]])


START = torch.tensor([-1.2, 1.0], dtype=torch.float64)


def test_a_curved_valley_is_followed_to_its_minimum():
    found = minimise_residuals(rosenbrock, torch.func.jacrev(rosenbrock), START, trials=60)
    assert found.converged
    assert found.point.tolist() == pytest.approx([1, 1], abs=1e-10)


def test_one_accepted_step_lowers_the_residuals_and_is_not_convergence():
    found = minimise_residuals(rosenbrock, torch.func.jacrev(rosenbrock), START, steps=1)
    assert not found.converged
    assert 0 < rosenbrock(found.point).norm() < rosenbrock(START).norm()


def test_a_step_to_where_the_residuals_are_undefined_is_rejected():
    found = minimise_residuals(torch.log, lambda point: (1 / point).diag(), 30 * START[1:], 1e-9, trials=60)
    assert float(found.point) == pytest.approx(1)


@pytest.mark.parametrize("shape", [(7, 3), (3, 7)])
def test_a_ridge_solution_satisfies_the_normal_equations(shape):
    J = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    r = J.sum(1).cos()
    z = ridge_solver(J)(r, 0.3)
    torch.testing.assert_close(J.T @ (J @ z - r), -0.3 * z)
