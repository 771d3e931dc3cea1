"""Plants with costs, and their optimal plans. The first two are those of the published sets."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchioc import Trajectories
from torchioc.forward.control_problem import ControlProblem
from torchioc.forward.planning import plan
from torchioc.systems import DiscreteSystem, System

PERIOD = 0.1


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@dataclass(frozen=True)
class Case:
    velocity: Callable[[Tensor, Tensor], Tensor]
    features: Callable[[Tensor], Tensor]
    weights: list
    efforts: list  # the diagonal of R
    starts: list
    steps: int

    def step(self, x, u):
        return x + PERIOD * self.velocity(x, u)

    @property
    def system(self):
        return DiscreteSystem(self.step, len(self.starts[0]), len(self.efforts), PERIOD)

    @property
    def truth(self):
        """W_Q and the diagonal of R, at trace m."""
        return tensor(self.weights + self.efforts) * len(self.efforts) / sum(self.efforts)

    def Q(self, x):
        return self.features(x) @ tensor(self.weights)

    def plans(self, limits=None, discount=0.0):
        starts, R = tensor(self.starts), tensor(self.efforts).diag()
        t = PERIOD * torch.arange(self.steps + 1).double()
        task = ControlProblem(
            self.step, torch.ones_like(starts[0]), R.new_ones(len(R)), PERIOD, "running", discount, limits
        )
        x, u, solved = plan(task, self.Q, R, starts, t)
        assert solved.all()
        return Trajectories(t, x, u[:, :-1])


def squares_about(*goal):
    return lambda x: (x - x.new_tensor(goal)).square()


def pendulum(x, u):
    angle, rate = x.unbind(-1)
    return torch.stack([rate, 3 * (u[..., 0] - 10 * angle.sin() - 0.1 * rate)], -1)


def cartpole(x, u):
    _, angle, speed, rate = x.unbind(-1)
    s, c, force = angle.sin(), angle.cos(), u[..., 0]
    mass = (1 + s * s) / 2
    push, turn = force + s * (rate**2 + 10 * c) / 2, -force * c - rate**2 * s * c / 2 - 10 * s
    return torch.stack([speed, rate, push / mass, turn / mass], -1)


def arm(x, u):
    """Two uniform rods of unit mass and length, in a level plane."""
    _, elbow, first, second = x.unbind(-1)
    a, b, d = 5 / 3 + elbow.cos(), 1 / 3 + elbow.cos() / 2, 1 / 3
    upper = u[..., 0] + elbow.sin() / 2 * second * (2 * first + second)
    lower = u[..., 1] - elbow.sin() / 2 * first**2
    determinant = a * d - b * b
    return torch.stack(
        [first, second, (d * upper - b * lower) / determinant, (a * lower - b * upper) / determinant], -1
    )


def rotated(q, vector):
    twice = 2 * torch.linalg.cross(q[..., 1:], vector)
    return vector + q[..., :1] * twice + torch.linalg.cross(q[..., 1:], twice)


def rigid_body(x, force, torque, inertia, gravity):
    _, v, q, w = x.split([3, 3, 4, 3], -1)
    turning = [-(q[..., 1:] * w).sum(-1, keepdim=True), q[..., :1] * w + torch.linalg.cross(q[..., 1:], w)]
    spin = (torque - torch.linalg.cross(w, w * tensor(inertia))) / tensor(inertia)
    return torch.cat([v, rotated(q, force) + tensor(gravity), torch.cat(turning, -1) / 2, spin], -1)


def quadrotor(x, u):
    arms = tensor([[0, -0.2, 0.01], [-0.2, 0, -0.01], [0, 0.2, 0.01], [0.2, 0, -0.01]])
    return rigid_body(x, u.sum(-1, keepdim=True) * tensor([0, 0, 1]), u @ arms, [1, 1, 1], [0, 0, -10])


def rocket(x, u):
    return rigid_body(
        x, u, torch.linalg.cross(tensor([-0.5, 0, 0]).expand_as(u), u), [0.5, 1, 1], [-10, 0, 0]
    )


def flight_features(attitude):
    def features(x):
        r, v, q, w = x.split([3, 3, 4, 3], -1)
        return torch.stack([part.square().sum(-1) for part in (r, v, attitude(q), w)], -1)

    return features


PI = math.pi
LEVEL, TILTED = [1, 0, 0, 0], [math.cos(0.5), 0, math.sin(0.5) / 2**0.5, -math.sin(0.5) / 2**0.5]
CASES = {
    "pendulum": Case(
        pendulum, squares_about(PI, 0), [10, 1], [0.001], [[a, 0] for a in (0, -1, -0.5, 0.5, 1)], 20
    ),
    "cartpole": Case(
        cartpole,
        squares_about(0, PI, 0, 0),
        [1, 6, 1, 1],
        [0.1],
        [[0, a / 4, 0, 0] for a in (0, -2, -1, 1, 2)],
        30,
    ),
    "arm": Case(
        arm,
        squares_about(PI / 2, 0, 0, 0),
        [1, 1, 0.5, 0.5],
        [0.01, 0.01],
        [[-a * PI / 4, b * PI / 2, 0, 0] for a, b in ((2, 0), (3, -1), (1, 1), (2, 2))],
        35,
    ),
    "quadrotor": Case(
        quadrotor,
        flight_features(lambda q: 2 * q[..., 1:]),
        [1, 1, 5, 1],
        [0.1] * 4,
        [[8 * side, 6 * side, 9, 0, 0, 0, *LEVEL, 0, 0, 0] for side in (-1, 1)],
        50,
    ),
    "rocket": Case(
        rocket,
        flight_features(lambda q: rotated(q, tensor([1, 0, 0]).expand_as(q[..., 1:]))[..., 1:]),
        [1, 1, 50, 1],
        [0.1, 1.1, 1.1],
        [[10, -8, 5, -0.5, 0, 0, *TILTED, 0, 0, 0]],
        40,
    ),
}


class Swing(System):
    """A hanging pendulum whose cost is no polynomial."""

    def __init__(self):
        super().__init__(2, 1, start_range=[2.0, 2.0])

    def f(self, x):
        return torch.stack([x[..., 1], -4 * x[..., 0].sin() - 0.2 * x[..., 1]], -1)

    def g(self, x):
        return x.new_tensor([[0.0], [1.0]]).expand(*x.shape, 1)

    def Q(self, x):
        return 8 * (1 - x[..., 0].cos()) + 4 * (1 + x[..., 1] ** 2).sqrt() - 4

    def plans(self, count=48, seed=0, end="free", limits=None):
        """Of 2 s, with no terminal cost."""
        t, task = (
            torch.linspace(0, 2, 41).double(),
            ControlProblem(self, self.start_range, tensor([2.0]), end=end, limits=limits),
        )
        x, u, solved = plan(task, self.Q, self.R, self.sample_starts(count, seed), t)
        assert solved.all()
        return Trajectories(t, x, u)


def linear_plans(A, B, Q, R, starts, t, end=None):
    """x and u from the Hamiltonian's exponential: to a fixed `end`, or with no terminal cost."""
    n = len(A)
    H = torch.cat([torch.cat([A, -B @ R.inverse() @ B.T], 1), torch.cat([-Q, -A.T], 1)])
    flow = torch.matrix_exp(H * t[:, None, None])
    rows, goal = (flow[-1, n:], 0) if end is None else (flow[-1, :n], end)
    costates = torch.linalg.solve(rows[:, n:], (goal - starts @ rows[:, :n].T).T).T
    x, costate = torch.einsum("tij,rj->rti", flow, torch.cat([starts, costates], 1)).split(n, -1)
    return x, -costate @ B @ R.inverse()


def draws(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def noisy(values, level, seed=0):
    return values + level * values.std((0, 1)) * draws(*values.shape, seed=seed)


def stacked(log):
    """t, x and u of runs on one clock, with T − 1 inputs if these are held."""
    t, x, u = zip(*log, strict=True)
    return t[0], torch.stack(x), torch.stack(u)[:, : -1 if log.held else None]


def error(found, truth):
    return float((found - truth).norm() / truth.norm())


def holds(interval, truth):
    return bool(((interval[0] <= truth) & (truth <= interval[1])).all())
