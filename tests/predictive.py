"""Logs of model-predictive controllers, whose plans come from IPOPT and from SciPy."""

import numpy as np
import torch
from scipy.linalg import solve_discrete_are
from scipy.optimize import nnls
from scipy.signal import cont2discrete

import torchioc as ioc

PERIOD = 0.1
MASS = np.array([[0, 1.0], [0, 0]]), np.array([[0], [1.0]])
SLIDER_WEIGHTS = np.array([10, 1, 0.5, 2]) / 13.5
SLIDER_LIMITS = ioc.Limits(inputs=(-1, 1), states=([-np.inf, -0.75], [np.inf, 0.75]))


def sampled(A, B):
    return cont2discrete((A, B, np.eye(len(A)), 0 * B), PERIOD)[:2]


def linear_mpc(A, B, Q, R, steps, S=0.0, terminal="running", inputs=np.inf, states=np.inf):
    """(x, previous u, goals (steps, n)) -> u. `terminal` may be a matrix."""
    (F, G), (n, m), ahead = sampled(A, B), B.shape, np.eye(steps)
    powers = [np.linalg.matrix_power(F, k) for k in range(steps + 1)]
    free = np.vstack(powers[1:])
    forced = sum(np.kron(np.eye(steps, k=-k), powers[k] @ G) for k in range(steps))
    S, changes, weight = S * np.eye(m), np.eye(steps * m) - np.eye(steps * m, k=-m), np.kron(ahead, Q)
    if isinstance(terminal, str):
        terminal = {"running": Q, "none": 0 * Q, "riccati": solve_discrete_are(F, G, Q, R)}[terminal]
    weight[-n:, -n:] = terminal
    hessian = forced.T @ weight @ forced + np.kron(ahead, R) + changes.T @ np.kron(ahead, S) @ changes
    root, rows = np.linalg.inv(np.linalg.cholesky(hessian)).T, np.vstack([np.eye(steps * m), forced])
    bounds = np.r_[np.tile(inputs * np.ones(m), steps), np.tile(states * np.ones(n), steps)]
    kept = np.isfinite(bounds)

    def controller(x, previous, goals=None):
        away = free @ x - (0 if goals is None else goals.ravel())
        best = -root @ root.T @ (forced.T @ weight @ away - np.pad(S @ previous, (0, (steps - 1) * m)))
        values, C = (rows @ best + np.pad(free @ x, (steps * m, 0)))[kept], (rows @ root)[kept]
        if (abs(values) <= bounds[kept]).all():
            return best[:m]
        # The least-distance programme, as non-negative least squares.
        E = np.vstack([np.c_[C.T, -C.T], np.r_[-bounds[kept] - values, values - bounds[kept]]])
        left = E @ nnls(E, np.eye(len(E))[-1], maxiter=10_000)[0] - np.eye(len(E))[-1]
        return (best - root @ left[:-1] / left[-1])[:m]

    return controller


def closed_loop(step, controller, starts, count, m, force=0.0, noise=0.0, context=None, seed=0):
    """`controller` takes the run, the sample, the state and the previous input."""
    rng, x, u = np.random.default_rng(seed), [np.array(starts, float)], [np.zeros((len(starts), m))]
    for k in range(count):
        u.append(np.array([controller(i, k, *each) for i, each in enumerate(zip(x[-1], u[-1], strict=True))]))
        x.append(step(x[-1], u[-1] + force * rng.normal(size=u[-1].shape)))
    x, u = (np.stack(part, 1) for part in (x, u[1:]))
    x, u = (part + noise * part.std((0, 1)) * rng.normal(size=part.shape) for part in (x, u))
    return ioc.Trajectories(PERIOD * np.arange(count + 1), x, u, context=context)


def regulated(A, B, controller, starts, count=60, force=0.0, noise=0.0, seed=0):
    F, G = sampled(A, B)
    return closed_loop(
        lambda x, u: x @ F.T + u @ G.T,
        lambda run, k, x, previous: controller(x, previous),
        *(starts, count, B.shape[1], force, noise, None, seed),
    )


def slider_terms():
    return ioc.nn.Terms(
        {
            "track": lambda x, u, c: (x[:, 0] - c[:, 0]) ** 2,
            "speed": lambda x, u, c: x[:, 1] ** 2,
            "effort": lambda x, u, c: u[:, 0] ** 2,
        }
    )


def slider(runs=8, noise=0.0, seed=0, preview=True):
    """A mass that follows steps and a sine, within limits on its force and speed."""
    rng, (F, G), k = np.random.default_rng(seed), sampled(*MASS), np.arange(116)
    goals = np.repeat(rng.uniform(-1, 1, (runs, 4)), 29, 1) + 0.3 * np.sin(
        0.15 * k + rng.uniform(0, 6, (runs, 1))
    )
    mpc = linear_mpc(*MASS, np.diag([10.0, 1]), [[0.5]], 15, 2.0, inputs=1, states=np.array([np.inf, 0.75]))

    def controller(run, k, x, previous):
        return mpc(x, previous, np.outer(goals[run, k + preview * np.arange(1, 16)], [1, 0]))

    starts = rng.uniform(-0.5, 0.5, (runs, 2))
    return closed_loop(
        lambda x, u: x @ F.T + u @ G.T, controller, starts, 100, 1, 0, noise, goals[..., None], seed
    )


def swing(x, u):
    """A pendulum that is upright at zero, by a semi-implicit Euler step."""
    speed = x[..., 1] + PERIOD * (4 * x[..., 0].sin() - 0.1 * x[..., 1] + u[..., 0])
    return torch.stack([x[..., 0] + PERIOD * speed, speed], -1)


PENDULUM = ioc.systems.DiscreteSystem(swing, 2, 1, PERIOD)


def pendulum(runs=4, count=30, steps=10, noise=0.0):
    """Under 10θ² + θ'² + 0.2u² and |u| ≤ 5, by IPOPT."""
    import casadi

    start, u = casadi.SX.sym("x", 2), casadi.SX.sym("u", steps)
    (angle, speed), cost = casadi.vertsplit(start), 0
    for k in range(steps):
        speed = speed + PERIOD * (4 * casadi.sin(angle) - 0.1 * speed + u[k])
        angle = angle + PERIOD * speed
        cost += 10 * angle**2 + speed**2 + 0.2 * u[k] ** 2
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("mpc", "ipopt", {"x": u, "p": start, "f": cost}, quiet)
    return closed_loop(
        lambda x, u: swing(torch.tensor(x), torch.tensor(u)).numpy(),
        lambda run, k, x, previous: solver(p=x, lbx=-5, ubx=5)["x"].full()[0],
        *(np.random.default_rng(0).uniform(-2, 2, (runs, 2)), count, 1, 0, noise),
    )
